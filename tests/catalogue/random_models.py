"""Seeded random models (atoms × ψ × scalings), and a judge that holds our answers against Clarabel.

Each model has a well-scaled twin with the same optimum, up to a known factor. Clarabel solves the
twin, where it is reliable. The seeds from `TALL` on give tall models, with kinks, budgets and a
variable for each row.

    python tests/catalogue/random_models.py FIRST END    # the seeds from FIRST, and without END
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import hopss_model as hm

TALL = 1_000_000


def _labels(rng, score):
    return (rng.logistic(size=score.shape) < score).astype(float)


def _multinomial(rng, t, score):
    lanes = cp.vstack([t, 0.5 - t, 0.3 * t]).T
    chosen = np.eye(3)[rng.integers(3, size=score.size)]
    return cp.log_sum_exp(lanes, axis=1) - cp.sum(cp.multiply(chosen, lanes), axis=1)


def _noisy(rng, score):
    return score + rng.standard_t(3, score.size)


def _counts(rng, score):
    return rng.poisson(np.exp(np.clip(score, -3, 3)))


# Each gives the rows' losses, from the rows' values t and a planted score.
LOSSES = {
    "logistic": lambda r, t, s: cp.logistic(cp.multiply(1 - 2 * _labels(r, s), t)),
    "logistic01": lambda r, t, s: cp.logistic(t) - cp.multiply(_labels(r, s), t),
    "poisson": lambda r, t, s: cp.exp(t) - cp.multiply(_counts(r, s), t),
    "gamma": lambda r, t, s: cp.multiply(r.gamma(2, 2, s.size), cp.exp(-t)) + t,
    "square": lambda r, t, s: cp.square(t - _noisy(r, s)),
    "huber": lambda r, t, s: cp.huber(t - _noisy(r, s), r.choice([0.05, 1.0])),
    "hinge": lambda r, t, s: cp.square(cp.pos(1 - cp.multiply(2 * _labels(r, s) - 1, t))),
    "quartic": lambda r, t, s: (t - _noisy(r, s)) ** 4,
    "abs_power": lambda r, t, s: cp.power(cp.abs(t - _noisy(r, s)), r.choice([1.25, 1.5, 3])),
    "log": lambda r, t, s: cp.multiply(r.gamma(2, 1, s.size), t) - cp.log(t + 1),
    "log1p": lambda r, t, s: -cp.log1p(t / 5),
    "entropy": lambda r, t, s: -cp.entr(t + r.uniform(0.1, 2, s.size)),
    "kl": lambda r, t, s: cp.kl_div(_counts(r, s) + 0.5, t + 2),
    "kl_first": lambda r, t, s: cp.kl_div(t + 2, _counts(r, s) + 0.5),
    "sqrt": lambda r, t, s: -cp.sqrt(t + r.uniform(0.1, 2, s.size)),
    "inv_pos": lambda r, t, s: cp.inv_pos(t + 1) + t / 2,
    "cube": lambda r, t, s: cp.power(t + 1, 3) - t,
    "multinomial": _multinomial,
}


def _pinball(rng, t, score):
    residual, level = _noisy(rng, score) - t, rng.choice([0.05, 0.5, 0.8])
    return cp.maximum(level * residual, (level - 1) * residual)


def _margins(rng, t, score):
    return cp.multiply(2 * _labels(rng, score) - 1, t)


def _misses(rng, t, score):
    return cp.abs(t - _noisy(rng, score))


# As LOSSES. Whole numbers put many rows on their kinks at once.
KINKS = {
    "abs": _misses,
    "abs_ties": lambda r, t, s: cp.abs(t - np.round(_noisy(r, s))),
    "pinball": _pinball,
    "plain_hinge": lambda r, t, s: cp.pos(1 - _margins(r, t, s)),
    "insensitive": lambda r, t, s: cp.pos(_misses(r, t, s) - r.choice([0.1, 2])),
}


def _summed(rows):
    return lambda r, t, s, w: (w @ rows(r, t, s), [])


def _weighted(rng, t, score, weights):
    return cp.multiply(weights, t - _noisy(rng, score))


def _slack(rng, t, score, weights):
    slack = cp.Variable(score.size, name="slack")
    return weights @ slack, [_margins(rng, t, score) >= 1 - slack, slack >= 0]


def _squared_slack(rng, t, score, weights):
    slack = cp.Variable(score.size, name="slack", nonneg=True)
    return weights @ cp.square(slack), [_margins(rng, t, score) >= 1 - slack]


def _envelope(rng, t, score, weights):
    e, residual = cp.Variable(score.size, name="e"), t - _noisy(rng, score)
    return weights @ e, [e >= residual, e >= -residual]


def _parts(rng, t, score, weights):
    u, v = (cp.Variable(score.size, name=name, nonneg=True) for name in "uv")
    return weights @ (0.3 * u + 0.7 * v), [t + u - v == _noisy(rng, score)]


def _scores(rng, t, score, weights):
    z, rows = cp.Variable(score.size, name="z"), _ROWS[rng.choice(list(_ROWS))]
    return weights @ rows(rng, z, score), [z == t]


def _epigraph(rng, t, score, weights):
    e, rows = cp.Variable(score.size, name="e"), _ROWS[rng.choice(list(_ROWS))]
    return weights @ e, [rows(rng, t, score) <= e]


_ROWS = KINKS | {name: LOSSES[name] for name in ("logistic", "square", "huber")}

# Each gives the whole loss and the constraints of its own variables, from t, the score and weights.
TALL_LOSSES = {
    **{name: _summed(rows) for name, rows in _ROWS.items()},
    "cvar": lambda r, t, s, w: (cp.cvar(cp.abs(_weighted(r, t, s, w)), r.choice([0.5, 0.95])), []),
    "sum_largest": lambda r, t, s, w: (cp.sum_largest(_misses(r, t, s), r.choice([3, 50])), []),
    "norm": lambda r, t, s, w: (cp.norm(_weighted(r, t, s, w)), []),
    "p_norm": lambda r, t, s, w: (cp.norm(_weighted(r, t, s, w), r.choice([1.5, 3])), []),
    "norm_inf": lambda r, t, s, w: (cp.norm_inf(_weighted(r, t, s, w)), []),
    "slack": _slack,
    "squared_slack": _squared_slack,
    "envelope": _envelope,
    "parts": _parts,
    "scores": _scores,
    "epigraph": _epigraph,
}


def _tall(rng, loss, t, score, weights):
    """The term of the objective, the constraints, and the limit if the loss is in a budget.

    The limit is a share of the loss at x = 0, so it may be infeasible, binding or slack.
    """
    own = rng.integers(2**32)
    total, constraints = TALL_LOSSES[loss](np.random.default_rng(own), t, score, weights)
    if rng.random() < 0.6:
        return total, constraints, None
    at_zero, held = TALL_LOSSES[loss](
        np.random.default_rng(own), cp.Constant(0 * score), score, weights
    )
    size = cp.Problem(cp.Minimize(at_zero), held).solve(solver="CLARABEL")
    return total, constraints, float(f"{size * rng.choice([0.6, 0.9, 0.97, 0.995, 1.1]):.4g}")


def _halves(x):
    return x[: x.size // 2], x[x.size // 2 :]


def _matrix(x):
    return cp.reshape(x[:4], (2, 2), order="F")


# Each gives a penalty and constraints.
PENALTIES = {
    "none": lambda r, x: (0, []),
    "l1": lambda r, x: (r.choice([0.01, 0.3, 3]) * cp.norm1(x), []),
    "partial_l1": lambda r, x: (r.uniform(0, 1, x.size - 1) @ cp.abs(x[1:]), []),
    "ridge": lambda r, x: (r.choice([1e-4, 0.1, 3]) * cp.sum_squares(x[r.integers(2) :]), []),
    "elastic": lambda r, x: (0.3 * cp.norm1(x) + 0.1 * cp.sum_squares(x), []),
    "box": lambda r, x: (0, [x >= -0.3, x <= r.uniform(0, 1, x.size)]),
    "wide_box": lambda r, x: (0, [cp.abs(x) <= 1e4]),
    "signs": lambda r, x: (0.1 * cp.norm1(x), [x[1:] >= 0]),
    "simplex": lambda r, x: (0, [x >= 0, cp.sum(x) == 1]),
    "equalities": lambda r, x: (0.1 * cp.norm1(x), [r.normal(size=(2, x.size)) @ x == 0.1]),
    "groups": lambda r, x: (r.choice([0.3, 5]) * sum(map(cp.norm, _halves(x))), []),
    "sparse_groups": lambda r, x: (sum(map(cp.norm, _halves(x))) + 0.2 * cp.norm1(x), []),
    "tv": lambda r, x: (r.choice([0.1, 2]) * cp.tv(x), []),
    "monotone": lambda r, x: (0, [cp.diff(x) >= 0]),
    "polytope": lambda r, x: (0, [r.normal(size=(6, x.size)) @ x <= r.normal(0.4, 0.4, 6)]),
    "ball": lambda r, x: (0, [cp.norm(x - 0.05) <= r.choice([0.5, 20])]),
    "l1_ball": lambda r, x: (0, [cp.norm1(x) <= 1]),
    "ellipsoid": lambda r, x: (cp.norm_inf(x), [cp.sum_squares(x) <= 0.7]),
    "nuclear": lambda r, x: (cp.normNuc(_matrix(x)), []),
    "psd": lambda r, x: (0, [_matrix(x) + _matrix(x).T + 0.1 * np.eye(2) >> 0]),
    "exp_cone": lambda r, x: (0, [cp.sum(cp.exp(x)) <= x.size]),
    "max": lambda r, x: (cp.max(x) + cp.sum(cp.pos(x - 0.1)), []),
}


def build(seed, scaled):
    """The problem, the factor on its optimum, and a description."""
    rng, scaling = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    losses, heights = (TALL_LOSSES, [400, 600]) if seed >= TALL else (LOSSES, [5, 15, 60, 200])
    loss, penalty = rng.choice(list(losses)), rng.choice(list(PENALTIES))
    rows, n = int(rng.choice(heights)), int(rng.choice([4, 7, 20]))
    X = rng.normal(size=(rows, n))
    shape = rng.choice(["plain", "plain", "correlated", "sparse", "collinear", "positive"])
    if shape == "correlated":
        X = X + 5 * X[:, [1]]
    if shape == "sparse":
        X *= rng.random(X.shape) < 0.2
    if shape == "collinear":
        X[:, -1], X[:, -2] = X[:, 1], 0
    if shape == "positive":
        X = np.abs(X)
    if rng.random() < 0.5:
        X[:, 0] = 1
    score = X @ rng.normal(size=n) / np.sqrt(n)
    weights = rng.choice([np.ones(rows), rng.integers(0, 4, rows), rng.gamma(1, 1, rows)])
    weights[0] = 1
    units, factor = np.ones(n), 1.0
    if scaled:
        spread = scaling.choice([0, 3, 6])
        units = 10.0 ** (scaling.uniform(-spread, spread, n) / 2 + scaling.uniform(-3, 3))
        factor = 10.0 ** scaling.uniform(-9, 12)
    x = cp.Variable(n, name="x")
    t = (sp.csr_array(X * units) if shape == "sparse" else X * units) @ x
    term, constraints = PENALTIES[penalty](rng, cp.multiply(units, x))
    if seed < TALL:
        total = weights @ LOSSES[loss](rng, t, score)
    else:
        total, own, limit = _tall(rng, loss, t, score, weights)
        constraints += own
        if limit is not None:
            unit = 10.0 ** scaling.uniform(-3, 3) if scaled else 1.0
            constraints.append(unit * total <= unit * limit)
            distance = (cp.norm1, cp.norm, cp.sum_squares)[rng.integers(3)]
            total, loss = distance(cp.multiply(units, x) - rng.normal(size=n)), f"budget of {loss}"
    objective = factor * (total + term)
    goal = cp.Minimize(objective) if rng.random() < 0.7 else cp.Maximize(-objective)
    return cp.Problem(goal, constraints), factor, f"{loss} {penalty} {shape} {rows}x{n}"


def _violation(problem):
    sides = [(c, max(1, *(np.abs(s.value).max() for s in c.args))) for c in problem.constraints]
    return max((np.max(c.violation()) / size for c, size in sides), default=0)


def _clarabel(problem, sense):
    """Clarabel's status, and the value of its point if that is feasible: at least the optimum."""
    tight = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-11)
    for retry in (tight, {**tight, "max_step_fraction": 0.8}, {}):
        try:
            problem.solve(solver="CLARABEL", warm_start=False, **retry)
        except cp.SolverError:
            continue
        if problem.status not in ("optimal", "optimal_inaccurate"):
            return problem.status, np.inf
        domain = problem.objective.expr.domain
        inside = max((np.max(c.violation()) for c in domain), default=0) <= 1e-11
        if inside and _violation(problem) <= 1e-11 and np.isfinite(problem.objective.value):
            return problem.status, sense * problem.objective.value
    return "failed", np.inf


def judge(seed):
    """Our status, and what is false in our answer, if anything."""
    twin, _, _ = build(seed, scaled=False)
    problem, factor, _ = build(seed, scaled=seed % 3 > 0)
    sense = 1 if isinstance(problem.objective, cp.Minimize) else -1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        status, best = _clarabel(twin, sense)
        size = np.abs(twin.var_dict["x"].value).max() if best < np.inf else np.inf
        warnings.filterwarnings("error", category=RuntimeWarning, module="hopss_model")
        result = hm.solve(problem)
        return result.status, _fault(problem, result, sense / factor, status, best, size)


def _fault(problem, result, unit, status, best, size):
    value, bound = unit * result.value, unit * result.bound
    if result.status == "infeasible":
        return "a feasible point exists" if best < np.inf else None
    if status == "infeasible":
        return "Clarabel finds it infeasible"
    if bound > best + 2e-10 * (abs(best) + 1):
        return f"the bound {bound!r} is above the value {best!r}"
    if result.status == "unbounded":
        return f"Clarabel finds {best}" if status == "optimal" and size < 1e3 else None
    if status == "unbounded" and result.status in ("optimal", "no_minimizer"):
        return "Clarabel finds it unbounded"
    own = unit * problem.objective.value
    if not abs(own - value) <= 1e-9 * abs(value) + 1e-9 * (result.status != "optimal") + 1e-11:
        return f"the value {value!r} is not the point's {own!r}"
    if result.status == "optimal":
        if _violation(problem) > 1e-8:
            return f"a constraint is violated by {_violation(problem):.1e}"
        if value > best + 1e-8 * abs(best) + 1e-10:
            return f"the value {value!r} is above {best!r}"
    if result.status == "no_minimizer":
        far, start = result.x + (1 + np.abs(result.x).max()) * result.direction, 0
        for name, (length,) in result.variables:
            problem.var_dict[name].save_value(far[start : start + length])
            start += length
        further = unit * problem.objective.value
        if further > own + 1e-8 * (1 + abs(own)) or _violation(problem) > 1e-8:
            return "the direction is no ray"
    return None


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            ending, fault = judge(seed)
        except Exception as error:
            ending, fault = "raised", repr(error)[:150]
        counts["false" if fault else ending] += 1
        if fault or ending in ("inaccurate", "limit"):
            print(seed, build(seed, False)[2], ending, fault or "", flush=True)
    print(dict(counts))
    sys.exit(counts["false"] > 0)
