"""`print(model)` shows the terms as users write them, and where each went."""

import cvxpy as cp
import numpy as np
import pytest

import hopss_model as hm
from hopss_model.compile.read.describe import describe

X, Y = np.ones((50, 3)), np.ones(50)
w, b = cp.Variable(3, name="w"), cp.Variable(name="b", nonneg=True)


def test_closed_form_split():
    loss = cp.mean(cp.logistic(-cp.multiply(Y, X @ w + b)))
    cost = loss + 0.5 * cp.sum_squares(w) + 0.1 * cp.norm1(w) + b
    assert str(hm.Model.from_problem(cp.Problem(cp.Minimize(cost), [w <= 1]))).splitlines() == [
        "minimise f + psi over w (3), b",
        "f, by its derivatives:",
        "    0.02 * sum(logistic(-[50 data] * ([50x3 data] @ w + b)))  (50 rows)",
        "    0.5 * sum_squares(w)  (3 rows)",
        "    a linear term",
        "psi, in closed form:",
        "    0.1 * norm1(w)",
        "    subject to w <= 1",
        "    subject to the attributes of b",
        "route: the proximal-point method",
    ]


def test_maximum_with_merged_terms_and_many_constraints():
    gain = sum(cp.log(row @ w) for row in X) - np.arange(3) @ w**3 - cp.tv(w)
    problem = cp.Problem(cp.Maximize(gain), [w[0] >= -k for k in range(9)])
    lines = str(hm.Model.from_problem(problem)).splitlines()
    assert lines[:7] + lines[-2:] == [
        "maximise -(f + psi) over w (3)",
        "f, by its derivatives:",
        "    -log([3 data] @ w) and 49 more like it  (50 rows)",
        "    sum([3 weights] * power(w, 3))  (3 rows)",
        "psi, by Clarabel:",
        "    norm1(w[1:] - w[0:2])",
        "    subject to w[0] >= 0",
        "    and 2 more constraints",
        "route: handed to Clarabel, in one conic solve",
    ]


def test_model_with_an_unset_parameter_prints():
    assert repr(hm.Model(cp.Parameter(name="rate") * cp.exp(b))).endswith("values: rate")


@pytest.mark.parametrize(
    "text",
    [
        "sum_squares(w - 1)",
        "square(pos(1 - w))",
        "sqrt(w) + inv_pos(w[::2][0]) - power(w, 2.5)",
        "norm(w, 2) / (2 * b)",
        "huber(w - (w + b), 0.5)",
        "sum_largest(w, 2) <= b",
        "abs(w[0]) >= 1",
        "w[-1] == b",
    ],
)
def test_names_read_as_they_were_typed(text):
    assert describe(eval(text, {**vars(cp), "w": w, "b": b})) == text
