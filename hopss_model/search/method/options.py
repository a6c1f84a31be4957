"""The options of a solve: each with its default, its meaning and its check."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from ...base import ModelError

_OF_THE_METHOD = ("algorithm", "lower", "p", "beta", "H", "norm", "radius", "callback")
_ADAPTIVE_STEP_LIMIT = 300
_PAPER_STEP_LIMIT = 10_000  # a fixed H, or the paper's stopping criteria, take far more steps


class UnknownOption(ModelError, TypeError):
    """Also a TypeError, as any unexpected keyword is."""


@dataclass(frozen=True)
class Options:
    algorithm: str = "inexact"  # Algorithm 2, or "exact" for Algorithm 1
    lower: str = "auto"  # how Algorithm 2 finds acceptable pairs
    p: int = 2  # the order of the proximal term
    beta: float | None = None  # by default the largest that the paper allows
    H: float | str = "adaptive"
    norm: Any = "auto"  # B
    tol: float = 1e-8  # on the gap, relative to the value
    radius: float | None = None  # R ≥ ‖x₀ − x*‖: stop by the paper's criteria
    x0: Any = None
    warm_start: bool | None = None  # by default, only after a Parameter has changed
    max_iter: int | None = None  # outer steps
    time_limit: float | None = None  # seconds
    threads: int | None = None  # by default, the cores that the process may use
    verbose: bool = False
    callback: Callable[[Any], Any] | None = None
    trace: bool = False
    gp: bool = False  # the problem is a geometric program
    asks_for_method: bool = False  # one of the method's own options was given

    @staticmethod
    def from_keywords(keywords: dict[str, Any]) -> Options:
        names = [field.name for field in fields(Options) if field.name != "asks_for_method"]
        for name in keywords.keys() - set(names):
            close = difflib.get_close_matches(name, names, 1)
            hint = f"did you mean {close[0]}?" if close else f"the options are {', '.join(names)}"
            raise UnknownOption(f"there is no option {name}; {hint}")
        given = any(keywords.get(name) is not None for name in _OF_THE_METHOD)
        return Options(**keywords, asks_for_method=given or bool(np.any(keywords.get("trace"))))

    def __post_init__(self) -> None:
        self._require(
            "algorithm", _among(self.algorithm, "inexact", "exact"), '"inexact" or "exact"'
        )
        known = _among(self.lower, "auto", "bregman", "tensor")
        self._require("lower", known, '"auto", "bregman" or "tensor"')
        self._require("p", _is_integer(self.p, 1), "an integer of at least 1")
        self._require("p", self.p >= 2 or self.lower != "bregman", 'at least 2 for lower="bregman"')
        most = 3 / (3 * self.p + 2)
        exact_zero = self.algorithm == "exact" and _is_number(self.beta) and self.beta == 0
        allowed = self.beta is None or exact_zero or (is_positive(self.beta) and self.beta <= most)
        self._require("beta", allowed, f"above 0 and at most 3/(3p+2) = {most:.4g}")
        named = _among(self.H, "adaptive", "theory")
        self._require(
            "H", named or is_positive(self.H), '"adaptive", "theory" or a positive number'
        )
        self._require("tol", is_positive(self.tol), "a positive number")
        self._require(
            "radius", self.radius is None or is_positive(self.radius), "a positive number"
        )
        counted = self.max_iter is None or _is_integer(self.max_iter, 0)
        self._require("max_iter", counted, "a non-negative integer")
        timed = self.time_limit is None or (_is_number(self.time_limit) and self.time_limit >= 0)
        self._require("time_limit", timed, "a non-negative number of seconds")
        allowed = self.threads is None or _is_integer(self.threads, 1)
        self._require("threads", allowed, "an integer of at least 1")
        self._require("callback", self.callback is None or callable(self.callback), "a function")
        for name in ("warm_start", "verbose", "trace", "gp"):
            value = getattr(self, name)
            self._require(
                name, not hasattr(value, "__len__") and value in (None, 0, 1), "True or False"
            )

    def _require(self, name: str, holds: Any, wanted: str) -> None:
        if not holds:
            raise ModelError(f"the option {name} must be {wanted}, not {getattr(self, name)!r}")

    @property
    def slack(self) -> float:
        """The β that the run uses: 0 in Algorithm 1."""
        if self.algorithm == "exact":
            return 0.0
        return 3 / (3 * self.p + 2) if self.beta is None else float(self.beta)

    @property
    def step_limit(self) -> int:
        if self.max_iter is not None:
            return self.max_iter
        adaptive = self.H == "adaptive" and self.radius is None
        return _ADAPTIVE_STEP_LIMIT if adaptive else _PAPER_STEP_LIMIT


def _among(value: Any, *words: str) -> bool:
    return isinstance(value, str) and value in words


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _is_integer(value: Any, least: int) -> bool:
    return _is_number(value) and isinstance(value, Integral) and int(value) >= least


def is_positive(value: Any) -> bool:
    return _is_number(value) and 0 < value < math.inf
