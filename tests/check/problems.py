"""The form of a CVXPY problem, and a workspace that hears what a test offers it."""

import time

from hopss_model.api.model import source_of
from hopss_model.check import judge_point
from hopss_model.check.closure import GIVEN
from hopss_model.compile.compiled import Compiled
from hopss_model.compile.violations import violations
from hopss_model.search.driver import follow
from hopss_model.search.method.options import Options
from hopss_model.search.witnesses.proposal import offer
from hopss_model.search.witnesses.refuting import offer_farkas
from hopss_model.search.workspace import Workspace


def compiled(problem):
    return Compiled.of(source_of(problem).read())


class Hearing(Workspace):
    """It has heard nothing yet. Each method gives what its witness proves."""

    def __init__(self, compiled, tol=1e-8):
        super().__init__(compiled, Options(tol=tol), time.perf_counter())
        self.claim = self.progress.claim

    def proposal(self, proposal, gap=0.0):
        return follow(self, offer(self, proposal, gap))

    def ray(self, ray):
        return follow(self, _alone(ray)).proof

    def multipliers(self, farkas):
        return follow(self, offer_farkas(self, farkas))

    def verdict(self, x, claim):
        own, tol = self.compiled, self.options.tol
        misses, near = violations(own.reading.psi, x), own.neighbours(x, GIVEN)
        return judge_point(
            own.evaluated(x), misses, near, claim, own.evaluated(claim.x), tol, False
        )


def _alone(witness):
    return (yield witness)
