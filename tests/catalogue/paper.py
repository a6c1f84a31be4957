"""The problems of the verification scripts."""

import runpy
from pathlib import Path

_PROBLEMS = runpy.run_path(str(Path(__file__).parents[2] / "verification" / "problems.py"))
chain, logistic, poisson, logarithms = (
    _PROBLEMS[name] for name in ("chain", "logistic", "poisson", "logarithms")
)
