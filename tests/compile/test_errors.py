"""An error names the term or option and the cause, and the variables keep their values."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize

import hopss_model as hm

A = np.arange(12.0).reshape(4, 3)


def spoilt(value):
    data = A.copy()
    data[1, 2] = value
    return data


def parameter(value):
    c = cp.Parameter(np.shape(value), name="c")
    c.save_value(np.asarray(value))  # older CVXPY's setter refuses infinity
    return c


def support(x):
    y = cp.Variable(3)
    return cp.suppfunc(y, [cp.norm(y) <= 1])(x)


def partial(x):
    y = cp.Variable(3)
    return partial_optimize(cp.Problem(cp.Minimize(cp.sum_squares(x - y))), opt_vars=[y])


# A term or a constraint, and what the message must say.
FAULTS = [
    (lambda x: cp.sum(cp.logistic(spoilt(np.nan) @ x)), r"logistic\(\[4x3 data\] @ x\).*NaN"),
    (lambda x: cp.sum_squares(spoilt(np.inf) @ x), r"sum_squares\(.*infinite"),
    (lambda x: cp.sum_squares(sp.csr_array(spoilt(np.nan)) @ x), r"sum_squares\(.*NaN"),
    (lambda x: cp.sum(cp.exp(x - spoilt(np.inf)[1])), r"exp\(x - .*infinite"),
    (lambda x: spoilt(np.nan)[1] @ cp.exp(x), r"exp\(x\).*NaN"),
    (lambda x: cp.norm1(spoilt(np.nan) @ x), r"norm1\(.*NaN"),
    (lambda x: parameter(np.inf) * cp.norm1(x), r"norm1\(x\).*Parameter c.*infinite"),
    (lambda x: cp.sum(cp.exp(x / 0)), r"x / 0.*zero"),
    (lambda x: cp.sum_squares(cp.sqrt(parameter(-A)) @ x), r"sqrt\(c\).*NaN"),
    (lambda x: cp.sum_squares(cp.log(parameter(A)) @ x), r"log\(c\) @ x.*infinite"),
    (lambda x: cp.max(x + cp.log(parameter(-1.0))), r"log\(c\).*NaN"),
    (lambda x: cp.max(cp.log(parameter(A)) @ x), "infinite|Inf"),
    (lambda x: x <= spoilt(np.nan)[1], r"constraint x <= .*NaN"),
    (lambda x: x == spoilt(np.inf)[1], r"constraint x == .*infinite"),
    (lambda x: spoilt(np.inf) @ x <= 1, r"constraint \[4x3 data\] @ x <= 1.*infinite"),
    (lambda x: x >= np.inf, "x >= inf has an infinite limit"),
    (lambda x: cp.norm(x) <= -np.inf, "-inf has an infinite limit"),
    (lambda x: x / 0 <= 1, r"x / 0.*zero"),
    (lambda x: cp.sum(cp.log(x)), r"log\(x\) is not convex.*sign"),
    (lambda x: np.array([1, -1, 1]) @ cp.exp(x), r"exp\(x\) is not convex.*sign"),
    (lambda x: -cp.norm1(x), r"norm1\(x\) is not convex.*sign"),
    (lambda x: parameter(-1.0) * cp.norm1(x), r"norm1\(x\) is not convex.*sign"),
    (lambda x: -cp.sum(cp.kl_div(0, x)), r"kl_div\(0, x\) is not convex"),
    (lambda x: -cp.log_sum_exp(x), r"log_sum_exp\(x\) is not convex"),
    (lambda x: x[0] * x[1], r"x\[0\] \* x\[1\] is not convex.*DCP"),
    (lambda x: 1 / x[0], r"1 / x\[0\] is not convex"),
    (lambda x: cp.square(cp.norm1(x) - 1), r"square\(norm1\(x\) - 1\) is not convex"),
    (lambda x: cp.power(-cp.pos(x[0]), 3), r"power\(-pos\(x\[0\]\), 3\) is not convex"),
    (lambda x: cp.quad_form(x, np.diag([1, -1, 1])), r"quad_form\(x, .*not convex"),
    (lambda x: cp.quad_form(x, 1 - np.eye(3), assume_PSD=True), "not positive semidefinite"),
    (lambda x: cp.norm(x) >= 1, r"constraint norm\(x, 2\) >= 1 is not convex"),
    (lambda x: cp.sum(cp.kl_div(-1, x)), r"kl_div\(-1, x\).*negative"),
    (lambda x: cp.quad_over_lin(x, 0), r"quad_over_lin\(x, 0\) divides by 0"),
    (lambda x: cp.square(cp.Variable(name="k", integer=True)), "k is integer"),
    (lambda x: cp.Variable(2, name="k", boolean=[(0,)]) >= 0, "k is boolean"),
    (lambda x: cp.FiniteSet(x, [0, 1]), "FiniteSet"),
    (lambda x: cp.Parameter(name="c") * x[0], "Parameter c has no value"),
    (lambda x: cp.huber(x[0], cp.Parameter(name="c", nonneg=True)), "Parameter c has no value"),
    (lambda x: cp.power(x[0], cp.Parameter(name="c")), "Parameter c has no value"),
    (lambda x: x <= cp.Parameter(name="c"), "Parameter c has no value"),
    (lambda x: -cp.perspective(cp.norm1(x), cp.Variable(nonneg=True)), "perspective.*not convex"),
    (lambda x: -support(x), r"suppfunc\(x\) is not convex"),
    (lambda x: -support(np.ones(3)), "is not convex"),
    (lambda x: -partial(x), "partial_optimize.*is not convex"),
    (lambda x: partial(x) >= 1, "partial_optimize.*is not convex"),
]


@pytest.fixture
def x():
    variable = cp.Variable(3, name="x", value=[1.0, 2.0, 3.0])
    yield variable
    assert np.array_equal(variable.value, [1, 2, 3])


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("fault", "message"), FAULTS, ids=[message for _, message in FAULTS])
def test_faults_in_the_model(x, fault, message):
    item, base = fault(x), cp.sum_squares(x - 1)
    term = isinstance(item, cp.Expression)
    problem = cp.Problem(cp.Minimize(base + item if term else base), [] if term else [item])
    with pytest.raises(hm.ModelError, match=message):
        problem.solve(method="hopss")
    assert problem.status is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iters": 5}, "no option max_iters; did you mean max_iter"),
        ({"solver": "CLARABEL"}, "no option solver"),
        *(({"tol": value}, "option tol") for value in (0, -1, np.nan, "1e-8", None)),
        *(({"p": value}, "option p") for value in (0, 2.5, True)),
        ({"p": 1, "lower": "bregman"}, "option p"),
        ({"beta": 0.5}, "option beta"),
        *(({"H": value}, "option H") for value in (0, np.inf, "auto", np.ones(2))),
        ({"algorithm": "fast"}, "option algorithm"),
        ({"lower": None}, "option lower"),
        ({"radius": -1}, "option radius"),
        *(({"max_iter": value}, "option max_iter") for value in (-1, 1.5)),
        ({"time_limit": np.nan}, "option time_limit"),
        ({"callback": 3}, "option callback"),
        ({"verbose": "yes"}, "option verbose"),
        *(({"x0": value}, "option x0") for value in ([1, 2], [1, 2, np.nan], "zero")),
        ({"x0": {"x": [1, 2, 3]}}, "x is not a variable"),
        ({"x0": {cp.Variable(name="y"): 1}}, "y is not a variable"),
        *(({"norm": value}, "norm") for value in ("l2", [1, 1], [1, 0, 1], -np.eye(3))),
    ],
)
def test_bad_options(x, options, message):
    with pytest.raises(hm.ModelError, match=message):
        hm.solve(cp.Problem(cp.Minimize(cp.sum_squares(x))), **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: hm.Model(cp.norm1(x)), r"norm1\(x\) of f is not a smooth atom"),
        (lambda x: hm.Model(cp.exp(cp.max(x))), r"exp\(max\(x\)\) of f"),
        (lambda x: hm.Model(cp.exp(x)), "f must be a real scalar"),
        (lambda x: hm.Model(x[0], "l1"), "psi must be a real scalar"),
        (lambda x: hm.Model(x[0], constraints=x >= 0), "a list of CVXPY constraints"),
        (lambda x: hm.Model(x[0], constraints=[x]), "Variable is not a CVXPY constraint"),
        (lambda x: hm.solve(cp.sum_squares(x)), "cvxpy.Problem or a Model"),
    ],
)
def test_bad_arguments(x, build, message):
    with pytest.raises(hm.ModelError, match=message):
        build(x)


def test_message_for_a_huge_term_is_short(x):
    term = cp.sqrt(sum(cp.abs(x[0] - k) for k in range(300)))
    with pytest.raises(hm.ModelError, match=r"sqrt\(abs\(x\[0\] - 0\) \+ ") as error:
        hm.Model(0, term)
    assert len(str(error.value)) < 200
