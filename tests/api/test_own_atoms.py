"""Users' atoms, and the exact ones that cones can only approximate."""

import copy
import pickle

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
import scipy.special
import statsmodels.api as sm
from catalogue.fits import by_clarabel, heavy_tails, robust_fit
from cvxpy.transforms.partial_optimize import partial_optimize
from scipy.optimize import minimize

import hopss_model as hm

X, Y = heavy_tails()
SIGNS = np.sign(Y)


class Hyperbola(hm.Atom):
    def derivative(self, t, k):
        r = np.hypot(1, t)
        return [r, t / r, r**-3][k]


class Softplus(hm.Atom):
    """As one writes it without care for the tails."""

    def derivative(self, t, k):
        e = np.exp(t)
        return [np.log(1 + e), 1 - 1 / (1 + e), 1 / (1 + e) - 1 / (1 + e) ** 2][k]


class Barrier(hm.Atom):
    edge = 3

    def derivative(self, t, k):
        assert t.ndim == 1 and t.min() > 3
        return [t - np.log(t - 3), 1 - 1 / (t - 3), (t - 3) ** -2][k]


class Huber(hm.Atom):
    def derivative(self, t, k):
        c = np.clip(t, -1, 1)
        return [c * (2 * t - c), 2 * c, 2 * (c == t)][k]


class Quartic(hm.Atom):
    def derivative(self, t, k):
        return [t**4, 4 * t**3, 12 * t**2, 24 * t, 24.0][k] if k < 5 else 0.0

    def bound(self, k):
        return 24.0 if k == 4 else np.inf


def in_cones(t):
    return cp.norm(cp.vstack([np.ones(t.size), t]), axis=0)


# Each is an atom, its twin in CVXPY, and their argument.
TWINS = {
    "hyperbola": (Hyperbola(), in_cones, lambda w: X @ w - Y),
    "softplus": (Softplus(), cp.logistic, lambda w: -cp.multiply(SIGNS, X @ w)),
    "barrier": (Barrier(), lambda t: t - cp.log(t - 3), lambda w: X @ w + 4 + np.abs(Y)),
    "huber": (Huber(), cp.huber, lambda w: X @ w - Y),
    "log cosh": (hm.log_cosh, lambda t: cp.logistic(2 * t) - t - np.log(2), lambda w: X @ w - Y),
}
WEIGHTS = np.arange(300) % 3


def limited(rows, w, rows_used=slice(None), share=0.97):
    w.value = np.zeros(4)
    limit = share * float(np.sum(rows.value[rows_used]))
    return cp.norm1(w) + cp.sum_squares(w), [cp.sum(rows[rows_used]) <= limit]


def epigraph(rows, w):
    e = cp.Variable(300)
    return cp.sum(e) + cp.norm1(w), [rows <= e]


MODELS = {
    "alone": lambda rows, w: (cp.sum(rows), []),
    "l1": lambda rows, w: (cp.mean(rows) + 0.02 * cp.norm1(w), []),
    "weights": lambda rows, w: (WEIGHTS @ rows + cp.sum_squares(w), [w >= -0.01]),
    "conic psi": lambda rows, w: (cp.sum(rows) + cp.tv(w), [cp.norm(w) <= 0.5]),
    "beside a kink": lambda rows, w: (cp.sum(rows) + cp.norm1(np.vstack([X, X]) @ w - 1) / 9, []),
    "budget": lambda rows, w: limited(rows, w, share=0.999),
    "small budget": lambda rows, w: limited(rows, w, slice(5)),
    "maximum": lambda rows, w: (cp.maximum(cp.sum(rows[:150]), cp.sum(rows[150:])), []),
    "epigraph": epigraph,
}


def problem_of(function, argument, model):
    w = cp.Variable(4, name="w")
    cost, constraints = model(function(argument(w)), w)
    return cp.Problem(cp.Minimize(cost), constraints)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", TWINS)
def test_an_atom_goes_wherever_its_twin_goes(name, model):
    atom, twin, argument = TWINS[name]
    ours, theirs = (problem_of(f, argument, MODELS[model]) for f in (atom, twin))
    result, optimum = hm.solve(ours), by_clarabel(theirs, 1e-9)
    assert result.status == theirs.status.removesuffix("_inaccurate")
    named = [type(atom).__name__ in sentence for sentence in result.assumptions]
    assert any(named) == isinstance(atom, hm.Atom)
    if result.status == "infeasible":
        return
    assert result.value == pytest.approx(optimum, rel=1e-6, abs=1e-8)
    assert ours.objective.value == pytest.approx(result.value, rel=1e-12)
    for own, other in zip(ours.constraints, theirs.constraints, strict=True):
        assert own.dual_value == pytest.approx(other.dual_value, rel=5e-3, abs=1e-4)
    assert hm.certify(ours).verdict == "optimal"
    moved = {v: v.value + 0.01 for v in ours.variables()}
    assert hm.certify(ours, moved).verdict in ("suboptimal", "infeasible")


def test_it_is_a_cvxpy_expression():
    W = cp.Variable((2, 3), name="W")
    rows = Hyperbola()(2 * W)
    assert rows.shape == (2, 3) and rows.curvature == "CONVEX" and rows.value is None
    W.value = np.arange(6.0).reshape(2, 3)
    assert np.allclose(rows.value, np.hypot(1, 2 * W.value)) and str(rows).startswith("Hyperbola(")
    assert np.allclose(cp.sum(rows).grad[W].toarray().ravel(), (4 * W.value / rows.value).T.ravel())
    assert hm.log_normcdf(W).curvature == "CONCAVE" and hm.log_normcdf(0).value == -np.log(2)
    assert hm.loggamma(np.array([-1.5, 0, 3])).value.tolist() == [np.inf, np.inf, np.log(2)]
    assert "sum(Hyperbola([300x4 data] @ w" in str(hm.Model.from_problem(robust_fit(Hyperbola())))
    with pytest.raises(hm.ModelError, match="Hyperbola must be a real affine"):
        Hyperbola()(cp.abs(W))
    with pytest.raises(hm.ModelError, match="wrong sign"):
        hm.solve(cp.Problem(cp.Maximize(cp.sum(rows))))


def test_parameters_paths_copies_and_chunks():
    w, penalty, shift = cp.Variable(4), cp.Parameter(nonneg=True), cp.Parameter(value=0.5)
    ours, theirs = (
        cp.Problem(cp.Minimize(cp.sum(f(X @ w - Y + shift)) + penalty * cp.norm1(w)))
        for f in (Hyperbola(), in_cones)
    )
    for value, result in zip([100, 10, 1], hm.path(ours, penalty, [100, 10, 1]), strict=True):
        penalty.value = value
        assert result.value == pytest.approx(by_clarabel(theirs, 1e-9), rel=1e-7)
    assert hm.solve(copy.deepcopy(hm.Model.from_problem(ours))).value == pytest.approx(result.value)
    exact = hm.Model.from_problem(robust_fit(hm.log_cosh))
    assert hm.solve(pickle.loads(pickle.dumps(exact))).value == hm.solve(exact).value
    chunks = da.from_array(X, (100, 4)), da.from_array(Y, 100)
    model = hm.Model.from_chunks(
        lambda X, y: cp.sum(Hyperbola()(X @ w - y + shift)), *chunks, penalty * cp.norm1(w)
    )
    spread = hm.solve(model)
    assert spread.value == pytest.approx(result.value, rel=1e-8) and not spread.rigorous


def spoiled(k, change):
    class Spoiled(Hyperbola):
        def derivative(self, t, order):
            right = super().derivative(t, order)
            return change(t, right) if order == k else right

    return Spoiled()


class Jump(hm.Atom):
    """Huber's function, with a constant forgotten."""

    def derivative(self, t, k):
        inner = np.abs(t) <= 1
        return [np.where(inner, t * t / 2, np.abs(t)), np.clip(t, -1, 1), inner][k]


class Wave(hm.Atom):
    def derivative(self, t, k):
        return [t * t / 8 - np.cos(t), t / 4 + np.sin(t), 1 / 4 + np.cos(t)][k]


@pytest.mark.parametrize(
    ("atom", "cause"),
    [
        (spoiled(0, lambda t, value: 2 * value), r"Spoiled disagree at t = .*derivative\(t, 1\)"),
        (spoiled(1, lambda t, slope: slope + 1e-4), "Spoiled disagree at t = "),
        (spoiled(2, lambda t, bend: 1.1 * bend), r"Spoiled disagree at t = .*derivative\(t, 2\)"),
        (spoiled(0, lambda t, value: np.where(t > 3, np.nan, value)), r"Spoiled.* NaN at t = "),
        (spoiled(2, lambda t, bend: np.nan * bend), r"Spoiled.derivative\(t, 2\) returned NaN"),
        (spoiled(0, lambda t, value: value.sum()), r"Spoiled.*shape of t, \(300,\)"),
        (spoiled(1, lambda t, slope: slope[:, None]), r"Spoiled.*the shape \(\d+, 1\)"),
        (spoiled(1, lambda t, slope: slope + 0j), "Spoiled.*real numbers"),
        (spoiled(1, lambda t, slope: None), "Spoiled gives no derivative of order 1"),
        (Wave(), "Wave is not convex at t = "),
        (Jump(), "Jump disagree at t = .*not convex"),
    ],
)
def test_a_faulty_atom_is_named_with_the_place(atom, cause):
    with pytest.raises(hm.ModelError, match=cause):
        hm.solve(robust_fit(atom))


class Cancelling(hm.Atom):
    """The pseudo-Huber function with a wide middle, which loses six digits there."""

    def derivative(self, t, k):
        r = np.sqrt(1 + (t / 1000) ** 2)
        return [1e6 * (r - 1), t / r, r**-3][k]


class Event(hm.Atom):
    """The complementary log-log's, whose slope is mere noise far to the left."""

    def derivative(self, t, k):
        rate = np.exp(t)
        chance = 1 - np.exp(-rate)
        fall = rate * np.exp(-rate) / chance
        return [-np.log(chance), -fall, fall * (rate + fall - 1)][k]


def test_careless_formulas_serve_where_the_rows_are():
    result, w = hm.solve(robust_fit(Cancelling())), cp.Variable(4)
    twin = by_clarabel(robust_fit(lambda t: t**2 / 2), 1e-9)
    assert result.status == "optimal" and result.value == pytest.approx(twin, rel=1e-3)
    cost = cp.sum(Event()(X[Y > 0] @ w)) + cp.sum(cp.exp(X[Y < 0] @ w))
    result = hm.solve(cp.Problem(cp.Minimize(cost)))
    theirs = sm.GLM(1.0 * (Y > 0), X, sm.families.Binomial(sm.families.links.CLogLog())).fit()
    assert result.status == "optimal" and result.value == pytest.approx(-theirs.llf, rel=1e-8)


class Smoothed(hm.Atom):
    def derivative(self, t, k):
        return [np.logaddexp(t, -t) - np.log(2), np.tanh(t), np.cosh(t) ** -2][k]


@pytest.mark.parametrize("atom", [hm.log_cosh, Smoothed()])
@pytest.mark.parametrize("least", [60, 120, 190])
def test_a_start_with_every_row_far_in_a_tail(atom, least):
    y, w, b = np.r_[least, 5e4 + 1e4 * Y[1:]], cp.Variable(4), cp.Variable()
    result = hm.solve(cp.Problem(cp.Minimize(cp.sum(atom(X @ w + b - y)))))
    median_fit = by_clarabel(cp.Problem(cp.Minimize(cp.norm1(X @ w + b - y))), 1e-9)
    assert result.status == "optimal"
    assert result.value == pytest.approx(median_fit - 300 * np.log(2), abs=5)


def test_an_atom_in_an_inner_problem_is_among_the_assumptions():
    x, z = cp.Variable(), cp.Variable()
    inner = cp.Problem(cp.Minimize(z), [Hyperbola()(x) <= z])
    result = hm.solve(cp.Problem(cp.Minimize(partial_optimize(inner, [z]) - 0.6 * x)))
    assert result.value == pytest.approx(0.8) and "Hyperbola" in result.assumptions[0]


def test_an_atom_cannot_change_the_rows():
    with pytest.raises(ValueError, match="read-only"):
        hm.solve(robust_fit(spoiled(0, lambda t, value: np.negative(t, out=t))))


@pytest.mark.parametrize("options", [{"lower": "tensor", "p": 3}, {"lower": "bregman", "p": 3}])
def test_higher_orders_need_higher_derivatives(options):
    optimum = by_clarabel(robust_fit(lambda t: t**4), 1e-9)
    assert hm.solve(robust_fit(Quartic()), **options).value == pytest.approx(optimum, rel=1e-7)
    for atom in (hm.log_cosh, lambda t: -hm.log_normcdf(t), lambda t: hm.loggamma(t + 300)):
        assert hm.solve(robust_fit(atom), **options).value == pytest.approx(
            hm.solve(robust_fit(atom)).value
        )
    if options["lower"] == "tensor":
        with pytest.raises(hm.ModelError, match="Hyperbola gives no derivative of order 3"):
            hm.solve(robust_fit(Hyperbola()), **options)


def test_the_papers_H_needs_a_bound():
    assert hm.solve(robust_fit(Quartic()), H="theory", p=3, max_iter=2).history[0].H > 0
    with pytest.raises(hm.ModelError, match=r"M_3.*infinite for Hyperbola"):
        hm.solve(robust_fit(Hyperbola()), H="theory")


@pytest.mark.parametrize("atom", [Hyperbola(), hm.log_cosh])
def test_there_is_no_conic_form(atom):
    for solver in (None, cp.CLARABEL, cp.SCS):
        with pytest.raises(cp.SolverError, match=r"no conic form.*HOPSS"):
            robust_fit(atom).solve(solver=solver)
    assert robust_fit(atom).solve(solver="HOPSS") == hm.solve(robust_fit(atom)).value
    reference, report = hm.reference(robust_fit(atom)), hm.verify(robust_fit(atom))
    assert reference.status == "failed" and "no conic form" in reference.message
    verdicts = [check.verdict for check in report.checks]
    assert "violated" not in verdicts and verdicts.count("holds") >= 5
    w = cp.Variable(4)
    with pytest.raises(hm.ModelError, match="may be a term of the objective"):
        hm.solve(cp.Problem(cp.Minimize(cp.sum_largest(atom(X @ w - Y), 30))))


def probit(X, y, w):
    return cp.Maximize(cp.sum(hm.log_normcdf(cp.multiply(2 * y - 1, X @ w))))


def test_probit_on_real_data_is_statsmodels():
    data = sm.datasets.fair.load_pandas()
    X, y = sm.add_constant(data.exog.to_numpy()), 1.0 * (data.endog.to_numpy() > 0)
    theirs, w = sm.Probit(y, X).fit(disp=False, tol=1e-12), cp.Variable(X.shape[1])
    result = hm.solve(cp.Problem(probit(X, y, w)))
    assert result.status == "optimal" and result.rigorous
    assert result.value == pytest.approx(theirs.llf, rel=1e-8) and result.bound >= theirs.llf
    assert w.value == pytest.approx(theirs.params, abs=1e-3)


def by_scipy(function, start, lower):
    options = {"ftol": 1e-15, "gtol": 1e-10}
    bounds = [(lower, None)] * len(start)
    return minimize(
        function, start, method="L-BFGS-B", jac="3-point", bounds=bounds, options=options
    )


def test_probit_with_signs_is_scipys():
    w = cp.Variable(4, nonneg=True)
    result = hm.solve(cp.Problem(probit(X, 1.0 * (Y > 0), w)))
    theirs = by_scipy(lambda w: -scipy.special.log_ndtr(SIGNS * (X @ w)).sum(), np.ones(4), 0)
    assert result.rigorous and result.value == pytest.approx(-theirs.fun, rel=1e-8)
    assert w.value == pytest.approx(theirs.x, abs=1e-4) and w.value[1] == 0


def test_separated_classes_have_no_probit_fit():
    w = cp.Variable(4)
    assert hm.solve(cp.Problem(probit(X, 1.0 * (X[:, 0] > 0), w))).status == "no_minimizer"


def test_a_gamma_fit_is_scipys():
    """The shape is linear in the features, and the scale is 1."""
    Z, w = np.abs(X), cp.Variable(4)
    y = np.random.default_rng(1).gamma(Z @ [1, 0.5, 2, 1])
    result = hm.solve(cp.Problem(cp.Minimize(cp.sum(hm.loggamma(Z @ w)) - np.log(y) @ (Z @ w))))
    theirs = by_scipy(
        lambda w: np.sum(scipy.special.gammaln(Z @ w) - np.log(y) * (Z @ w)), np.ones(4), 1e-3
    )
    assert result.status == "optimal" and result.rigorous
    assert result.value == pytest.approx(theirs.fun, rel=1e-8) and result.bound <= theirs.fun
