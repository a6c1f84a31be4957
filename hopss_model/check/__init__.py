"""The only code that can conclude anything: bounds, rays, infeasibility, feasibility, the status.

The search hands over candidates, which are never trusted. `Judge` turns them into a `Claim`. A
fault in the search can cost time or an "inaccurate", and cannot make a claim false. The theorem is
stated in the manual's page on certificates, and each inequality above the code that uses it.
"""

from .candidates import Basis, Dual, Farkas, Radius, Ray
from .claim import Claim, Ending, Status
from .judge import Judge
from .statement import Budget, Statement
from .verdict import Verdict, judge_point

__all__ = [
    "Basis",
    "Budget",
    "Claim",
    "Dual",
    "Ending",
    "Farkas",
    "Judge",
    "Radius",
    "Ray",
    "Statement",
    "Status",
    "Verdict",
    "judge_point",
]
