"""Every ending other than "optimal" rests on a proof, or says honestly how far it got."""

import cvxpy as cp
import numpy as np
import pytest
from catalogue.fits import logistic_loss, minimise, poisson_loss

import hopss_model as hm

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


def fit(rows=200):
    rng, w = np.random.default_rng(0), cp.Variable(6, name="w")
    X = rng.normal(size=(rows, 6))
    y = np.sign(X.sum(axis=1) + rng.normal(size=rows))
    return w, minimise(logistic_loss(X @ w, y))


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [x >= 1, x[0] <= 0],
        lambda x: [x >= 0, cp.sum(x) == -1],
        lambda x: [cp.sum(x) == 1, 2 * cp.sum(x) == 2.001],
        lambda x: [cp.norm(x) <= 1, x[0] >= 1.0001],
        lambda x: [x <= 1e8, cp.sum(x) >= 3.0001e8],
    ],
)
def test_inconsistent_constraints_are_named(constraints):
    x, other = cp.Variable(3, name="x"), cp.Variable(name="bystander")
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [*constraints(x), other >= 0])
    result = hm.solve(problem)
    assert (result.status, problem.status, problem.value) == ("infeasible", "infeasible", np.inf)
    assert x.value is None and "x" in result.message and "bystander" not in result.message


@pytest.mark.parametrize("limit", [-1.0, 0.0])
def test_no_point_inside_the_domain(limit):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [cp.sum(x) <= limit])
    result = hm.solve(problem)
    assert (result.status, problem.value) == ("infeasible", -np.inf) and "log" in result.message


@pytest.mark.parametrize("gain", [lambda t: t, cp.sqrt, cp.log, cp.log1p])
@pytest.mark.parametrize("general", [False, True])
def test_unbounded_at_any_rate(gain, general):
    x = cp.Variable(3, name="x")
    limits = [cp.norm(x[:2]) <= 2, x[2] >= x[0]] if general else [x[:2] <= 2]
    problem = cp.Problem(
        cp.Maximize(gain(x[2]) - cp.sum(cp.logistic(x[:2] - 1)) + cp.sum(cp.log(x[:2]))), limits
    )
    result = hm.solve(problem)
    assert (result.status, problem.status, problem.value) == ("unbounded", "unbounded", np.inf)
    assert result.direction == pytest.approx([0, 0, 1], abs=1e-9) and "x[2]" in result.message


def test_a_linear_objective_alone_is_unbounded():
    assert cp.Problem(cp.Minimize(cp.sum(cp.Variable(2)))).solve(solver="HOPSS") == -np.inf


@pytest.mark.parametrize("spelling", ["margins", "labels", "softmax"])
def test_separated_classes(spelling):
    rng, w = np.random.default_rng(1), cp.Variable(4)
    X = rng.normal(size=(500, 4))
    y, t = (X @ [1, -2, 0.5, 0] > 0).astype(float), X @ w
    loss = {
        "margins": lambda: cp.sum(cp.logistic(cp.multiply(1 - 2 * y, t))),
        "labels": lambda: cp.sum(cp.logistic(t)) - y @ t,
        "softmax": lambda: (
            cp.sum(cp.log_sum_exp(cp.vstack([t, -t, 0 * t]), axis=0)) - (2 * y - 1) @ t
        ),
    }[spelling]()
    with pytest.warns(UserWarning, match="never reached"):
        result = hm.solve(hm.Model(loss))
    assert result.status == "no_minimizer" and abs(loss.value) <= 1e-6 and result.bound <= 1e-9
    assert np.all((2 * y - 1) * (X @ result.direction) > 0)


def test_an_unbeaten_player_among_ratings_that_sum_to_zero():
    winner, loser = np.random.default_rng(0).integers(1, 250, (2, 5000))
    winner[:5], rating = 0, cp.Variable(250)
    loss = cp.sum(cp.logistic(rating[loser] - rating[winner]))
    result = hm.solve(cp.Problem(cp.Minimize(loss), [cp.sum(rating) == 0]))
    assert result.status == "no_minimizer"
    ray = result.direction / result.direction[0]
    assert ray[1:] == pytest.approx(-1 / 249, rel=1e-6)


def test_a_poisson_group_of_zeros():
    X, counts, w = np.kron(np.eye(3), np.ones((2, 1))), np.array([2, 4, 0, 0, 1, 1]), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(poisson_loss(X @ w, counts)))
    result = hm.solve(problem)
    assert (result.status, problem.status) == ("no_minimizer", "optimal_inaccurate")
    assert result.value == pytest.approx(8 - 6 * np.log(3), abs=1e-6)
    assert result.direction == pytest.approx([0, -1, 0])


def test_an_infimum_approached_like_one_over_x():
    x = cp.Variable(2)
    result = hm.solve(hm.Model(cp.inv_pos(x[0]) + cp.square(x[1] - 1) + 2))
    assert result.status == "no_minimizer" and result.value == pytest.approx(2, abs=1e-6)


def test_a_tiny_penalty_restores_the_minimiser():
    x = cp.Variable()
    result = hm.solve(hm.Model(cp.exp(-x), 1e-12 * cp.abs(x)))
    assert result.status == "optimal" and x.value == pytest.approx(np.log(1e12), abs=1e-3)


@pytest.mark.parametrize(
    "options", [{"max_iter": 1}, {"time_limit": 0}, {"callback": lambda step: True}]
)
def test_a_limit_gives_the_best_point_and_a_true_gap(options):
    problem = fit()[1]
    right = problem.solve(solver="CLARABEL")
    with pytest.warns(UserWarning, match="inaccurate"):
        result = hm.solve(problem, **options)
    assert (result.status, problem.status) == ("limit", "user_limit")
    assert result.bound <= right < result.value == pytest.approx(problem.objective.value)


def test_interrupt_leaves_the_best_point():
    (w, problem), seen = fit(), []

    def interrupt(step):
        seen.append(step.x)
        if len(seen) == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hm.solve(problem, callback=interrupt)
    assert np.array_equal(w.value, seen[-1])


def test_verbose_shows_the_split_and_a_row_for_each_step(capsys):
    result = hm.solve(fit()[1], verbose=True)
    lines = capsys.readouterr().out.splitlines()
    rows = [line.split() for line in lines if line[:4].strip().isdigit()]
    assert "logistic" in "".join(lines[:4]) and len(rows) == len(result.history)
    value, bound, gap = map(float, rows[-1][1:4])
    assert value == pytest.approx(result.value) and bound <= value and gap <= 1e-8 * value


def test_no_smooth_term_goes_to_clarabel_and_is_certified():
    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [cp.norm(x) <= 1])
    result = hm.solve(problem)
    assert result.status == "optimal" and "Clarabel" in result.message
    assert result.value == pytest.approx(5**0.5, rel=1e-10) and result.bound >= 5**0.5
    assert hm.solve(cp.Problem(cp.Minimize(x[0]), [x[0] <= x[1]])).status == "unbounded"


@pytest.mark.parametrize("weight", [1e-3, 1e-6])
@pytest.mark.parametrize("seed", [1, 4, 5])
def test_a_flat_direction_beside_a_small_penalty_is_no_ray(seed, weight):
    rng, effects, intercept = np.random.RandomState(seed), cp.Variable(5), cp.Variable()
    group, offset = rng.randint(0, 5, 200), 2 * rng.randn(200) + 5
    counts, t = rng.poisson(np.exp(offset - 4)) * (group != 2), effects[group] + intercept + offset
    result = hm.solve(hm.Model(poisson_loss(t, counts), weight * cp.tv(effects)))
    assert result.status == "optimal"
    # The empty group's expected count balances the pull of its two neighbours.
    assert np.exp(t.value[group == 2]).sum() == pytest.approx(2 * weight, abs=2e-4)


def test_a_tiny_coefficient_still_ends_a_ray():
    x = cp.Variable(3)
    limits = [x[0] + x[1] + 1e-13 * x[2] <= 1, x[0] <= x[1] + 5]
    result = hm.solve(cp.Problem(cp.Maximize(cp.sum(cp.sqrt(x))), limits))
    assert result.status != "unbounded" and result.bound >= (2 + 1e13) ** 0.5 * (1 - 1e-12)


@pytest.mark.parametrize(
    ("far", "least"),
    [(lambda x: cp.log(x) >= 30, np.exp(30)), (lambda x: cp.inv_pos(x) <= 1e-7, 1e7)],
)
def test_a_distant_feasible_set_is_not_called_empty(far, least):
    x = cp.Variable()
    try:
        result = hm.solve(cp.Problem(cp.Minimize(cp.square(x)), [far(x)]))
    except cp.SolverError as error:
        assert "no feasible point was found" in str(error)
    else:
        assert result.status != "infeasible" and result.bound <= least**2


def test_growth_without_a_ray_gets_no_bound():
    x = cp.Variable(3)
    result = hm.solve(cp.Problem(cp.Maximize(cp.log(cp.sum(cp.sqrt(x))))))
    assert result.status != "optimal" and result.bound == np.inf


@pytest.mark.parametrize("margin", [1.0, 1e-6])
@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_an_unstable_system_has_no_lyapunov_matrix(seed, discrete, margin):
    """Far out, a matrix misses both inequalities by a tiny share of its largest entry."""
    n = 2 + seed % 4
    A = np.random.default_rng(seed).normal(size=(n, n))
    A += (1.3 - np.linalg.eigvals(A).real.max()) * np.eye(n)
    P, least = cp.Variable((n, n), symmetric=True), margin * np.eye(n)
    change = A.T @ P @ A - P if discrete else A.T @ P + P @ A
    problem = cp.Problem(cp.Minimize(0), [P >> least, change << 0])
    assert hm.solve(problem).status == "infeasible"


def test_a_huge_entry_does_not_excuse_a_negative_eigenvalue():
    P = cp.Variable((2, 2), symmetric=True)
    problem = cp.Problem(cp.Minimize(0), [P >> np.eye(2)])
    assert hm.certify(problem, {P: np.diag([1e10, -5.0])}).verdict == "infeasible"


def test_eigenvectors_given_to_nine_digits_do_not_make_a_matrix_infeasible():
    """No symmetric matrix has them exactly, since they are not quite orthogonal."""
    V = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 2)))[0].round(9)
    N = cp.Variable((3, 3), PSD=True)
    constraints = [N @ V == V * [0.3, 0.2], cp.trace(N) >= 0.9]
    result = hm.solve(cp.Problem(cp.Maximize(cp.von_neumann_entr(N)), constraints))
    assert result.status in ("optimal", "inaccurate")
    assert np.linalg.eigvalsh(N.value) == pytest.approx([0.2, 0.3, 0.4], abs=1e-5)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_direction_that_plainly_rises_is_not_offered(monkeypatch):
    """From 0, every exponential of a gamma fit falls a thousandfold, as it would along a ray."""
    rng, heard = np.random.default_rng(0), []
    X = np.c_[np.ones(200), rng.random((200, 3))]
    y, w = 1e4 * rng.gamma(2, size=200), cp.Variable(4)
    monkeypatch.setattr("hopss_model.check.witnesses.checked_ray", lambda _, ray: heard.append(ray))
    problem = cp.Problem(cp.Minimize(y @ cp.exp(-X @ w) + cp.sum(X @ w)))
    assert hm.solve(problem, max_iter=1).status == "limit" and not heard


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(4))
def test_a_group_with_one_class_in_a_multinomial_fit(seed):
    """Its rows vanish in the limit. The iterates also drift where a softmax is flat."""
    rng = np.random.default_rng(seed)
    group, label = rng.integers(4, size=200), rng.integers(3, size=200)
    X, label = np.c_[rng.normal(size=(200, 3)), np.eye(4)[group]], np.where(group, label, 0)

    def fit(rows):
        Z = X[rows] @ cp.Variable((7, 3))
        chosen = cp.sum(cp.multiply(np.eye(3)[label[rows]], Z))
        return cp.Problem(cp.Minimize(cp.sum(cp.log_sum_exp(Z, axis=1)) - chosen))

    result, infimum = hm.solve(fit(group >= 0)), fit(group > 0).solve(solver=cp.CLARABEL)
    assert result.status == "no_minimizer"
    assert [result.bound, result.value] == pytest.approx([infimum] * 2, rel=1e-6)
