import pytest
from catalogue.random_models import TALL, judge

# Each of these once stalled or gave a false answer: entropies pressed against their edge, optima
# of exactly zero, rays through a general psi, and solver noise taken for a slope.
ONCE_WRONG = [
    56,
    174,
    193,
    228,
    363,
    693,
    725,
    819,
    865,
    869,
    919,
    995,
    1040,
    1327,
    2555,
    2565,
    6457,
]


@pytest.mark.parametrize("seed", [*range(100, 160), *ONCE_WRONG, *range(TALL, TALL + 30)])
def test_random_model_is_solved_and_nothing_false_is_said(seed):
    status, fault = judge(seed)
    assert fault is None
    assert status in ("optimal", "no_minimizer", "unbounded", "infeasible")
