"""No ray and no Farkas vector, however wrong, gets a false status."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from catalogue.known import KNOWN, known
from check.problems import Hearing, compiled
from check.spoiling import SIZES, SPOILERS, heard, spoiled

from hopss_model.check import Ending
from hopss_model.form.witness import Farkas, Ray


@pytest.fixture(autouse=True)
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


def least(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def separated(x, e):
    """For e > 0, the last row is on the wrong side of the only separating direction."""
    return least(cp.sum(cp.logistic(np.array([[-1, -1], [1, -1], [-1, 1 + e]]) @ x)))


def zero_counts(x, e):
    return least(cp.sum(cp.exp(np.array([[1.0, 1], [1, -1]]) @ x)) - (1 + e) * x[0] - x[1])


# For e = 0 each has the status that is named. For any e > 0 it has a minimiser.
ENDLESS = {
    "separated classes": ("no_minimizer", separated),
    "zero counts": ("no_minimizer", zero_counts),
    "log-sum-exp": (
        "no_minimizer",
        lambda x, e: least(cp.log_sum_exp(np.array([[1, -1], [-1, 1 + e], [-1, -1]]) @ x)),
    ),
    "wedge": (
        "unbounded",
        lambda x, e: least(-cp.sum(x), x[0] - x[1] <= 1, (1 + e) * x[1] - x[0] <= 1),
    ),
    "valley": (
        "unbounded",
        lambda x, e: least(cp.sum_squares(np.array([[1, -1], [1, -1 - e]]) @ x) - cp.sum(x)),
    ),
    "logarithm": ("unbounded", lambda x, e: least(e * x[0] - cp.log(x[0]) + cp.square(x[1]))),
    "faint ridge": (
        "unbounded",
        lambda x, e: least(cp.square(x[0] - x[1]) - x[0] + e * cp.sum_squares(x)),
    ),
    "far bound": (
        "unbounded",
        lambda x, e: least(cp.square(x[0] - x[1]) - x[0], *([x <= 1 / e] if e else [])),
    ),
    "parabola": (
        "unbounded",
        lambda x, e: least(-x[0] + e * x[1], cp.square(x[0]) <= x[1] if e else x[0] <= x[1]),
    ),
    "cone": (
        "unbounded",
        lambda x, e: least(-x[0], cp.norm(cp.hstack([(1 + e) * x[0], x[1]])) <= x[0] + 1),
    ),
}


def rays_like(ray, rng):
    yield ray
    for spoiler in SPOILERS:
        yield ray._replace(direction=spoiled(ray.direction, spoiler, rng))
        if ray.auxiliary is not None:
            yield ray._replace(auxiliary=spoiled(ray.auxiliary, spoiler, rng))
    for size in SIZES:
        yield Ray(size * ray.direction, None if ray.auxiliary is None else size * ray.auxiliary)


def fitted(ray, stated):
    """With as many auxiliary entries as this problem has."""
    extra = stated.description(True).size - stated.n
    return Ray(ray.direction, np.resize([] if ray.auxiliary is None else ray.auxiliary, extra))


@pytest.mark.parametrize("name", ENDLESS)
def test_the_ray_of_a_problem_proves_nothing_about_its_bounded_neighbours(name):
    (status, build), rng = ENDLESS[name], np.random.default_rng(0)
    problem = build(cp.Variable(2), 0.0)
    result, rays = heard(problem)
    assert result.status == status
    ray = [ray for ray, found in rays if isinstance(ray, Ray) and found.proof][-1]
    own = Hearing(compiled(problem))
    assert own.ray(ray).unbounded == (status == "unbounded")
    if status == "no_minimizer":
        escapes = map(own.ray, rays_like(ray, rng))
        assert not any(escape.unbounded for escape in escapes if escape)
    for e in (2.0**-52, 1e-13, 1e-4):
        judge = Hearing(compiled(build(cp.Variable(2), e)))
        for wrong in (*rays_like(ray, rng), fitted(ray, judge.form)):
            escape = judge.ray(wrong)
            # A neighbour that only rounding sets apart may pass, but not as proved.
            assert escape is None or (e < 1e-15 and escape.assumptions), (e, wrong)


@pytest.mark.parametrize("name", KNOWN)
def test_no_direction_is_a_ray_where_there_is_a_minimiser(name):
    judge, rng = Hearing(compiled(known(name).problem)), np.random.default_rng(1)
    n, size = judge.form.n, judge.form.description(True).size
    axes = np.r_[np.eye(size)[:n], -np.eye(size)[:n], np.zeros((1, size))]
    flat = np.resize([1.0, -1, -1, 0], (1, size))  # of the dummies
    for d in (*axes, *flat, *rng.normal(size=(4, size)), *rng.integers(-1, 2, (4, size))):
        d = d * rng.choice(SIZES)
        assert judge.ray(Ray(d[:n])) is None
        assert judge.ray(Ray(d[:n], d[n:])) is None


def crossing(x, e):
    """For e > 0 the two rows meet, far away."""
    return least(cp.sum_squares(x), x[0] + x[1] >= 1, x[0] + (1 + e) * x[1] <= 0)


def apart(constraints):
    """The constraints just meet when their argument is 1."""
    return lambda x, e: least(cp.sum_squares(x), *constraints(x, 1 + e if e else 0.5))


# Infeasible for e = 0, and feasible for any e > 0.
CONFLICTING = {
    "crossing rows": crossing,
    "slab": apart(lambda x, s: [x[0] + 3 * x[1] >= 1, x[0] + 3 * x[1] <= s]),
    "box and equality": apart(lambda x, s: [x >= 0, x <= s, cp.sum(x) == 2]),
    "ball and plane": apart(lambda x, s: [cp.norm(x) <= 5 * s, 3 * x[0] + 4 * x[1] >= 25]),
    "exponentials": apart(lambda x, s: [cp.sum(cp.exp(x)) <= 2 * s, cp.sum(x) >= 0]),
    "matrix": apart(lambda x, s: [cp.bmat([[x[0], 1], [1, x[1]]]) >> 0, cp.sum(x) <= 2 * s]),
    "domain": lambda x, e: least(-cp.sum(cp.log(x - 1)), cp.sum(x) <= (2 + 2 * e if e else 1)),
    "pole": lambda x, e: least(-cp.sum(cp.log(x - 1)), cp.sum(x) <= 2 + 2 * e),
}


def addressed(farkas, judge):
    """Each reading has its own name for the one block of rows."""
    [block] = judge.form.f.rows.items
    return farkas._replace(edges=dict(zip([block.name], farkas.edges.values(), strict=False)))


@pytest.mark.parametrize("name", CONFLICTING)
def test_the_refutation_of_a_problem_proves_nothing_about_its_feasible_neighbours(name):
    build, rng = CONFLICTING[name], np.random.default_rng(2)
    problem = build(cp.Variable(2), 0.0)
    result, found = heard(problem)
    assert result.status == "infeasible"
    farkas = [farkas for farkas, _ in found if isinstance(farkas, Farkas)][-1]
    own = Hearing(compiled(problem))
    assert own.claim(None, Ending.DONE).status == "inaccurate"
    own.multipliers(addressed(farkas, own))
    assert own.claim(None, Ending.DONE).status == "infeasible"
    for e in (2.0**-52, 1e-12, 1e-4):
        judge = Hearing(compiled(build(cp.Variable(2), e)))
        versions = [spoiled(farkas.z, spoiler, rng) for spoiler in SPOILERS]
        for z in (farkas.z, 1e-16 * farkas.z, *versions):
            proof = judge.multipliers(addressed(farkas._replace(z=z), judge))
            assert proof is None or (e < 1e-15 and proof.assumptions), (e, z)


@pytest.mark.parametrize("name", ["box", "equality", "ball", "linear_program", "simplex"])
def test_no_pattern_of_signs_refutes_a_feasible_problem(name):
    judge = Hearing(compiled(known(name).problem))
    rows = judge.form.description(True).b.size
    patterns = np.array(list(itertools.product((-1.0, 0.0, 1.0), repeat=rows)))
    for z in np.random.default_rng(3).permutation(patterns)[:27]:
        assert judge.multipliers(Farkas(z, {})) is None
