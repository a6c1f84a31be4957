"""Smooth convex functions of the row values t = Ax + b."""

from .atom import Atom
from .exponential import Exp, XExp
from .hinge import Hinge
from .huber import Huber, PosHuber
from .log_sum_exp import LogSumExp
from .logarithm import Entropy, NegLog, NegLog1mExp, NegLog1p
from .logistic import Logistic
from .loss import DualMetric, Loss, RowForm
from .p_norm import NormOfRows, PNorm
from .perspective import Perspective, Scaled
from .power import AbsPower, DecreasingPower, PosPower, Square
from .quadratic_form import QuadraticForm
from .separable import Separable
from .special import LogCosh, LogGamma, Probit
from .supplied import MissingDerivative, Supplied

__all__ = [
    "AbsPower",
    "Atom",
    "DecreasingPower",
    "DualMetric",
    "Entropy",
    "Exp",
    "Hinge",
    "Huber",
    "LogCosh",
    "LogGamma",
    "LogSumExp",
    "Logistic",
    "Loss",
    "MissingDerivative",
    "NegLog",
    "NegLog1mExp",
    "NegLog1p",
    "NormOfRows",
    "PNorm",
    "Perspective",
    "PosHuber",
    "PosPower",
    "Probit",
    "QuadraticForm",
    "RowForm",
    "Scaled",
    "Separable",
    "Square",
    "Supplied",
    "XExp",
]
