from dataclasses import replace

import mpmath as mp
import pytest
from catalogue.planted import ANSWERED, DIGITS, Planted, answer, falsehood, judge

SEEDS = range(60)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_planted_optimum_is_found_and_nothing_false_is_said(seed):
    model, ending, fault = judge(seed)
    assert fault is None and ending in ANSWERED, model


def test_a_false_answer_would_be_seen():
    with mp.workdps(DIGITS):
        models = map(Planted, SEEDS)
        model = next(one for one in models if (one.stress, one.mode) == ("nothing", "solve"))
        ending, result, x = answer(model, 1e-8)
        worse = result.value + model.sense * 1e-7 * abs(result.value)
        assert falsehood(model, 1e-8, ending, result, x) is None
        assert falsehood(model, 1e-8, ending, replace(result, bound=worse), x)
        assert falsehood(model, 1e-8, ending, replace(result, value=worse), x)
        assert falsehood(model, 1e-8, ending, result, 1.01 * x)
        assert falsehood(model, 1e-8, "unbounded", result, x)
