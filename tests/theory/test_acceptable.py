import cvxpy as cp
import numpy as np
import pytest

import hopss_model as hm

x = cp.Variable(2)
SQUARE = cp.sum_squares(x) / 2


def check(model, y, T, g, **options):
    return hm.acceptable(model, y, T, g, **{"p": 2, "H": 1.0, "beta": 0.25, **options})


def test_the_margin_by_hand():
    # G = (3, 0), and the pull is H·(4 − 2)² the other way.
    pair = hm.Model(SQUARE, cp.norm1(x)), [4, 0], [2, 0], [1, 0]
    assert check(*pair, H=0.75).verdict == "holds"
    assert check(*pair, H=0.875).margin == pytest.approx((0.75 - 0.5) / 0.75)
    assert check(*pair, H=1.0).margin == pytest.approx((0.75 - 1) / 1)
    assert check(*pair, H=1.0).verdict == "violated"
    assert check(*pair, H=0.9375).verdict == "inconclusive"
    assert check(*pair, H=0.75 / 8, norm=[4, 1]).verdict == "holds"
    assert x.value is None


@pytest.mark.parametrize(
    ("psi", "constraints", "T", "g", "true"),
    [
        (cp.norm1(x), [], [2, 0], [1, -0.999], True),
        (cp.norm1(x), [], [2, 0], [1, -1.001], False),
        (cp.norm1(x), [], [2, 0], [0.99999, 0], False),
        (0, [], [2, 0], [0, 0], True),
        (0, [], [2, 0], [1e-4, 0], False),
        (0, [cp.norm(x) <= 5], [3, 4], [6, 8], True),
        (0, [cp.norm(x) <= 5], [3, 4], [6, 8.01], False),
        (0, [cp.norm(x) <= 5], [3, 4], [-0.3, -0.4], False),
        (0, [x <= 1], [1.001, 0], [5, 0], False),
        (cp.log_sum_exp(x), [], [1, 1], [0.5, 0.5], True),
        (cp.log_sum_exp(x), [], [1, 1], [0.51, 0.49], False),
    ],
)
def test_a_pair_with_no_residual_needs_a_true_subgradient(psi, constraints, T, g, true):
    y = 2 * np.array(T) + g  # for p = 1 and H = 1
    found = check(hm.Model(SQUARE, psi, constraints), y, T, g, p=1)
    assert found.verdict == ("holds" if true else "violated")
    assert true or "∂ψ" in found.reason


def test_a_point_outside_the_domain():
    found = check(hm.Model(-cp.sum(cp.log(x))), [1, 1], [-1, 1], [0, 0])
    assert found.verdict == "violated" and "outside" in found.reason


@pytest.mark.parametrize(
    "bad", [{"beta": 1}, {"H": 0}, {"p": 0}, {"norm": "auto"}, {"g": [0]}, {"T": [np.nan, 0]}]
)
def test_bad_input_is_named(bad):
    with pytest.raises(hm.ModelError, match=rf"\b{next(iter(bad))}\b"):
        check(hm.Model(SQUARE), **{"y": [1, 1], "T": [0, 1], "g": [0, 0], **bad})
