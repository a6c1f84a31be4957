"""The only code that can conclude anything: bounds, rays, infeasibility, feasibility, the status.

Each function here is pure: it takes a form and plain data, tries one thing, and returns a value
that cannot be changed and that names its form. Only this package can make a `Bound`, an `Escape`,
a `Refutation`, a `Closure` or a `Claim`, so it does not matter who keeps them in the meantime. The
theorem is in the manual's page on the proof, and each inequality above the code that uses it.
"""

from .claim import Claim, Ending, Status, conclude
from .closure import Closure, at_zero, closure
from .evaluated import Evaluated
from .proofs import Bound, Escape, Proofs, Refutation
from .verdict import Verdict, judge_point
from .witnesses import Shortfall, check

__all__ = [
    "Bound",
    "Claim",
    "Closure",
    "Ending",
    "Escape",
    "Evaluated",
    "Proofs",
    "Refutation",
    "Shortfall",
    "Status",
    "Verdict",
    "at_zero",
    "check",
    "closure",
    "conclude",
    "judge_point",
]
