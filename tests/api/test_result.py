"""Results as tables, as JSON and as plots."""

import json
import math
import sys

import cvxpy as cp
import matplotlib
import numpy as np
import pytest

import hopss_model as hm

matplotlib.use("Agg")
HOSTILE = "<script>alert(1)</script>\x1b[2J\n"


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def solved(name="x", **options):
    """The optimum is at log 2 and log 3."""
    x = cp.Variable(2, name=name)
    return hm.solve(cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) - np.array([2, 3]) @ x)), **options)


def infeasible():
    x = cp.Variable(name="x")
    return hm.solve(cp.Problem(cp.Minimize(cp.exp(x)), [x >= 1, x <= 0]))


def test_the_table():
    rows = dict(line.split(maxsplit=1) for line in str(solved()).splitlines())
    assert list(rows) == [
        "status",
        "value",
        "bound",
        "gap",
        "rigorous",
        "steps",
        "variables",
        "message",
    ]
    assert (rows["status"], rows["variables"]) == ("optimal", "x (2,)")
    assert float(rows["value"]) == pytest.approx(5 - math.log(4 * 27), rel=1e-8)


def test_many_variables_keep_the_table_short():
    xs = [cp.Variable(name=f"x{k}") for k in range(50)]
    assert "x5, and 44 more" in str(hm.solve(cp.Problem(cp.Minimize(sum(x**2 for x in xs)))))


def test_names_stay_text():
    x = cp.Variable(name=HOSTILE)
    certificate = hm.certify(cp.Problem(cp.Minimize(x**2), [x >= 1]), {x: 0})
    for record in (solved(HOSTILE), certificate):
        page = record._repr_html_()
        assert "<script" not in page and "&lt;script&gt;" in page
        assert "\x1b" not in str(record) and "\\x1b[2J" in str(record)
    assert strict(solved(HOSTILE).to_json())["variables"] == [{"name": HOSTILE, "shape": [2]}]


def test_format_1():
    result = solved()
    stored = strict(result.to_json())
    assert list(stored) == [
        *("format", "kind", "status", "message", "value", "bound", "gap", "seconds"),
        *("variables", "x", "direction", "x0", "p", "beta", "norm", "history"),
        *("rigorous", "assumptions"),
    ]
    assert (stored["format"], stored["kind"], stored["value"]) == (1, "result", result.value)
    assert stored["x"] == result.x.tolist() and len(stored["history"]) == len(result.history)
    step = stored["history"][0]
    assert list(step) == [
        *("value", "bound", "A", "H", "case", "bisections", "inner", "g", "seconds", "trace")
    ]
    assert step["trace"] is None


def test_a_trace_is_stored():
    result = solved(trace=True, norm=np.array([[2.0, 1.0], [1.0, 2.0]]))
    stored, step = strict(result.to_json()), result.history[0]
    trace, pair = stored["history"][0]["trace"], step.pairs[0]
    assert list(trace) == ["x", "v", "pairs", "weights", "taus"]
    assert trace["pairs"][0] == {
        "y": list(pair.y),
        "T": list(pair.T),
        "g": list(pair.g),
        "H": pair.H,
    }
    assert stored["norm"] == [[2, 1], [1, 2]]


def test_infinite_values_are_strings():
    stored = strict(infeasible().to_json())
    assert (stored["value"], stored["bound"], stored["x"]) == ("inf", "inf", None)
    x = cp.Variable()
    stored = strict(hm.solve(cp.Problem(cp.Minimize(cp.exp(-x) - x))).to_json())
    assert float(stored["value"]) == -math.inf and stored["direction"] == [1.0]


def test_the_plot_shows_the_gap_by_step():
    result = solved()
    ax = result.plot()
    steps, gaps = ax.lines[0].get_data()
    assert list(steps) == list(range(1, len(result.history) + 1)) and ax.get_yscale() == "log"
    assert list(gaps) == [step.value - result.bound for step in result.history]
    assert result.plot(ax) is ax
    ax.figure.canvas.draw()


def test_a_plot_with_nothing_to_draw_says_so():
    ax = infeasible().plot()
    ax.figure.canvas.draw()
    assert not ax.lines and "no positive, finite gap" in ax.texts[0].get_text()


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r'pip install "hopss_model\[plot\]"'):
        solved().plot()
