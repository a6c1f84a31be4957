"""JSON of format 1 keeps every key that a release wrote, with the same type of value.

The files in released/ are what the released code wrote for these models. They are never made
again. To add one, write `RECORDS[name]().to_json()` with the release installed.
"""

import json
from collections import defaultdict
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from catalogue import fits

import hopss_model as hm


class Quartic(hm.Atom):
    """A user's atom is always among the assumptions."""

    def derivative(self, t, k):
        return [t**4, 4 * t**3, 12 * t**2][k]


def certificate(problem, point, **options):
    [w] = problem.variables()
    return hm.certify(problem, {w: np.full(w.shape, point)}, **options)


def with_exp(rest):
    x = cp.Variable(name="x")
    term, constraints = rest(x)
    return hm.solve(fits.minimise(cp.exp(-x) + term, *constraints))


RECORDS = {
    "result": lambda: hm.solve(fits.poisson_fit(30, 2)),
    "result_with_trace": lambda: hm.solve(
        fits.least_squares_fit(30, 2), trace=True, norm=np.eye(2) + 1
    ),
    "result_with_assumptions": lambda: hm.solve(fits.robust_fit(Quartic(), 30)),
    "result_infeasible": lambda: with_exp(lambda x: (0, [x >= 1, x <= 0])),
    "result_unbounded": lambda: with_exp(lambda x: (-x, [])),
    "certificate": lambda: certificate(fits.quantile_fit(0.3, 30), 0.0),
    "certificate_with_reference": lambda: certificate(fits.portfolio(4), 0.25, reference=True),
    "report": lambda: hm.verify(fits.logistic_fit(30, 2)),
}


def by_path(record):
    """Every value at every depth. The entries of a list share one path."""
    found = defaultdict(list)

    def visit(path, value):
        found[path].append(value)
        if isinstance(value, dict):
            for key, entry in value.items():
                visit(f"{path}.{key}", entry)
        elif isinstance(value, list):
            for entry in value:
                visit(f"{path}[]", entry)

    visit("", record)
    return found


def types(values):
    return {float if value in ("inf", "-inf", "nan") else type(value) for value in values}


def breaks(released, present):
    """The paths at which a key is lost, or the type has changed."""
    new = by_path(present)
    return [
        path
        for path, old in by_path(released).items()
        if types(old) != types(new[path])
        or (types(old) == {dict} and any(old[0].keys() - one.keys() for one in new[path]))
    ]


@pytest.mark.parametrize("name", RECORDS)
def test_every_released_key_is_there_with_its_type(name):
    released = json.loads((Path(__file__).parent / "released" / f"{name}.json").read_text())
    present = json.loads(RECORDS[name]().to_json(), parse_constant=pytest.fail)
    assert (present["format"], present["kind"]) == (1, released["kind"])
    assert breaks(released, present) == []


def test_a_break_would_be_seen():
    step = {"A": 1.0, "case": 2}
    released = {"history": [step]}
    assert breaks(released, {"history": [step, step | {"A": "inf", "new": 0}], "more": 1}) == []
    assert breaks(released, {"history": [step, {"A": 1.0}]}) == [".history[]"]
    assert breaks(released, {"history": [step | {"case": 2.0}]}) == [".history[].case"]
    assert breaks(released, {"history": [step, step | {"A": None}]}) == [".history[].A"]
    assert ".history" in breaks(released, {})
