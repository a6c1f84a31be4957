"""Seeded models whose many rows sit in kinks, constraints or auxiliary variables."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from catalogue.fits import pinball


class Data:
    """Rows X, outcomes y and labels s. The seed also picks dense or sparse rows, and ψ."""

    def __init__(self, seed):
        self.random = random = np.random.default_rng(seed)
        self.m, self.n = m, n = int(random.integers(500, 900)), int(random.integers(3, 9))
        X = random.normal(size=(m, n)) * np.exp(random.normal(size=n) / 2)
        X *= random.random((m, n)) < (0.7 if seed % 2 else 1)
        X[:, 0] = 1
        self.truth = random.normal(size=n) / np.sqrt(n)
        self.y = X @ self.truth + random.standard_t(4, m)
        self.s = np.where(self.y > np.median(self.y), 1.0, -1.0)
        self.c, self.q = random.uniform(0.5, 2, m), random.uniform(0.15, 0.85)
        self.dense, self.X = X, sp.csr_array(X) if seed % 2 else X
        self.w, self.shape = cp.Variable(n), seed % 5

    @property
    def t(self):
        return self.X @ self.w

    @property
    def r(self):
        return self.y - self.t

    @property
    def margins(self):
        return cp.multiply(self.s, self.t)

    def long(self, **attributes):
        return cp.Variable(self.m, **attributes)

    def least(self, loss):
        """Of a loss of the residuals, roughly."""
        fitted = self.dense @ np.linalg.lstsq(self.dense, self.y, rcond=None)[0]
        return float(loss(cp.Constant(self.y - fitted)).value)

    def with_psi(self, cost, constraints):
        w = self.w
        penalty, more = [
            (0, []),
            (cp.sum_squares(w) + 2 * cp.norm1(w[1:]), []),
            (0, [w[1:] >= -0.2, w[1:] <= 0.3]),
            (3 * cp.norm(w[1:], 2), [cp.sum(w) == 0.5]),
            (cp.sum_squares(w), [cp.norm(w, 2) <= 0.4]),
        ][self.shape]
        return cp.Problem(cp.Minimize(cost + penalty), constraints + more)


def scores(d):
    z = d.long()
    return cp.sum(cp.logistic(-cp.multiply(d.s, z))), [z == d.t]


def residuals(d):
    e = d.long()
    return cp.norm1(e), [cp.multiply(d.c, e) + d.t == d.y]


def chained(d):
    z, e = d.long(), d.long()
    return cp.sum(cp.huber(e, 0.7)) + d.c @ z / 100, [z == d.t, d.y - z == 2 * e]


def slacks(d):
    e = d.long()
    return d.c @ e, [d.margins >= 1 - e, e >= 0]


def squared_slacks(d):
    e = d.long(nonneg=True)
    return cp.sum_squares(e) + cp.sum(e), [d.margins + e >= 1]


def two_sided(d):
    e = d.long()
    return cp.sum(e), [d.r <= e, -e <= 2 * d.r]


def from_above(d):
    e = d.long()
    return -d.c @ e, [e <= d.r, e <= -d.r, e <= -0.3]


def split_parts(d):
    u, v = d.long(), d.long()
    return d.q * cp.sum(u) + (1 - d.q) * cp.sum(v), [d.t + u - v == d.y, u >= 0, v >= 0]


def epigraph(d):
    e = d.long()
    return d.c @ e, [cp.logistic(-d.margins) <= 2 * e]


def kinked_epigraph(d):
    e = d.long()
    return d.c @ e, [cp.abs(d.r) <= e]


def one_cone(d):
    e, counts = d.long(), d.random.poisson(2, d.m)
    return cp.sum(e) - counts @ d.t, [cp.ExpCone(d.t, np.ones(d.m), e)]


def two_cones(d):
    e, u, v, ones = d.long(), d.long(nonneg=bool(d.shape % 2)), d.long(), np.ones(d.m)
    return cp.sum(e), [cp.ExpCone(-d.margins - e, ones, u), cp.ExpCone(-e, ones, v), u + v <= 1]


def written_out_cvar(d):
    e, level = d.long(), cp.Variable()
    return d.m * level + cp.sum(e) / 0.1013, [e >= d.r - level, e >= 0, d.w[0] <= 1]


def tube(d):
    width = cp.Variable()
    return 50 * width, [d.r <= width, d.r >= -width]


def frontier(d):
    return cp.sum_squares(d.r), [d.t >= d.y - 1.3 * d.least(cp.max) - 1]


def budget(loss, room=1.25):
    def model(d):
        pull = cp.sum_squares(d.w - d.truth - 3)
        return 20 * pull, [loss(d.r) <= room * max(d.least(loss), float(loss(d.y).value))]

    return model


def slack_budget(d):
    e = d.long()
    return 20 * cp.sum_squares(d.w - 2), [e >= d.r, e >= -d.r, cp.sum(e) <= 1.2 * np.abs(d.y).sum()]


def worst_group(d):
    groups = np.array_split(np.arange(d.m), 3)
    return cp.maximum(*(cp.sum(cp.huber(d.y[g] - d.X[g] @ d.w)) for g in groups)), []


def concomitant(d):
    scale = cp.Variable()
    return cp.quad_over_lin(d.r, scale) + d.m * scale, []


def outliers(d):
    o = d.long()
    return cp.sum_squares(d.r - 2 * o) + 3 * cp.norm1(o), []


def outliers_in_an_envelope(d):
    o, e = d.long(), d.long()
    return cp.sum_squares(d.r + 2 * o) + 3 * cp.sum(e), [e >= o, e >= -o]


def scaled_outliers(d):
    o, scale = d.long(), cp.Variable()
    return cp.quad_over_lin(d.r - o, 2 * scale) + d.m * scale + 2.1 * cp.sum(cp.abs(o)), []


def entropic_risk(d):
    e, level, scale = d.long(), cp.Variable(), cp.Variable(nonneg=True)
    cone = cp.ExpCone(d.r - level, scale * np.ones(d.m), e)
    risk = level - scale * np.log(0.2 * d.m) + cp.square(d.w[0])
    return 50 * risk, [cone, cp.sum(e) <= scale]


def relative_risks(d):
    ill, t = d.s > 0, d.t - 2
    return -cp.sum(t[ill]) - cp.sum(cp.log(1 - cp.exp(t[~ill]))), [t <= 0]


def directly(cost):
    return lambda d: (cost(d), [])


KINDS = {
    "abs": directly(lambda d: d.c @ cp.abs(d.r)),
    "norm1": directly(lambda d: cp.norm1(d.r)),
    "hinge": directly(lambda d: cp.sum(cp.pos(1 - d.margins))),
    "neg": directly(lambda d: cp.sum(cp.neg(d.r) + 0.3 * cp.pos(d.r))),
    "pinball": directly(lambda d: pinball(d.r, d.q)),
    "has_linear_term": directly(lambda d: cp.sum(cp.abs(d.r) / 2 + (d.q - 0.5) * d.r)),
    "scalene": directly(lambda d: cp.sum(cp.scalene(d.r, 2, 0.5))),
    "insensitive": directly(lambda d: cp.sum(cp.pos(cp.abs(d.r) - 0.4))),
    "four pieces": directly(lambda d: cp.sum(cp.maximum(d.r, -d.r, 3 * d.r - 2, 0.2))),
    "minimum": directly(lambda d: -cp.sum(cp.minimum(d.margins, 1))),
    "squared insensitive": directly(lambda d: cp.sum_squares(cp.pos(cp.abs(d.r) - 0.4))),
    "huberised hinge": directly(lambda d: cp.sum(cp.huber(cp.pos(1 - d.margins), 0.6))),
    "beside smooth": directly(lambda d: cp.norm1(d.r) + cp.sum(cp.logistic(-d.margins))),
    "norm_inf": directly(lambda d: 50 * cp.norm_inf(d.r)),
    "range": directly(lambda d: 50 * (cp.max(d.r) - cp.min(d.r) + cp.square(d.w[0]))),
    "sum_largest": directly(lambda d: cp.sum_largest(cp.abs(d.r), 40)),
    "cvar": directly(lambda d: 100 * (cp.cvar(d.r, 0.9) + cp.square(d.w[0]))),
    "dotsort": directly(lambda d: cp.dotsort(cp.abs(d.r), np.r_[0.3, np.ones(30), 0])),
    "norm2": directly(lambda d: 20 * cp.norm(d.r, 2)),
    "norm3": directly(lambda d: 20 * cp.pnorm(d.r, 3)),
    "norm1.5": directly(lambda d: 10 * cp.pnorm(d.r, 1.5)),
    "squares budget": budget(cp.sum_squares),
    "huber budget": budget(lambda r: cp.sum(cp.huber(r))),
    "kinked budget": budget(cp.norm1),
    "norm budget": budget(lambda r: cp.norm(r, 2)),
    "tail budget": budget(lambda r: cp.sum_largest(r, 50), room=1.5),
} | {
    model.__name__.replace("_", " "): model
    for model in (
        *(scores, residuals, chained, slacks, squared_slacks, two_sided, from_above, split_parts),
        *(epigraph, kinked_epigraph, one_cone, two_cones, written_out_cvar, tube, frontier),
        *(slack_budget, worst_group, concomitant, outliers, scaled_outliers, entropic_risk),
        *(relative_risks, outliers_in_an_envelope),
    )
}


def build(kind, seed):
    data = Data(seed)
    return data.with_psi(*KINDS[kind](data))
