"""The paper's statements, as checks on a recorded run."""

from .check import Check
from .report import Report

__all__ = ["Check", "Report"]
