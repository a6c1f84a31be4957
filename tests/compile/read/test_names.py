"""Atoms are recognised by what CVXPY's constructors return, whatever the classes are called."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.compile.read import names, rules

A, C = np.arange(1.0, 13).reshape(4, 3) / 10, np.arange(1.0, 5)
SMOOTH = {
    "logistic": cp.logistic,
    "log_sum_exp": cp.log_sum_exp,
    "exp": cp.exp,
    "xexp": cp.xexp,
    "log": lambda t: -cp.log(t),
    "log1p": lambda t: -cp.log1p(t),
    "entr": lambda t: -cp.entr(t),
    "rel_entr": lambda t: cp.rel_entr(t, C),
    "kl_div": lambda t: cp.kl_div(C, t),
    "square": cp.square,
    "sum_squares": cp.sum_squares,
    "norm squared": lambda t: cp.norm(t) ** 2,
    "quad_form": lambda t: cp.quad_form(t, np.eye(4) + 1),
    "power of abs": lambda t: cp.abs(t) ** 3,
    "power of pos": lambda t: cp.pos(t - 1) ** 3,
    "power of neg": lambda t: cp.neg(t - 1) ** 3,
    "sqrt": lambda t: -cp.sqrt(t),
    "inv_pos": cp.inv_pos,
    "huber": cp.huber,
    "log_cosh": hm.log_cosh,
}
if names.HAS_EXACT_POWERS:
    SMOOTH["exact power"] = lambda t: cp.power(t, 2.5, approx=False)
    SMOOTH["exact norm"] = lambda t: cp.pnorm(t, 3, approx=False) ** 3


def model_with(atom):
    x = cp.Variable(3, nonneg=True)
    return cp.Problem(cp.Minimize(cp.sum(atom(A @ x)) + cp.norm1(x)), [cp.abs(x) <= 2])


def assert_in_f(atom):
    psi = source_of(model_with(atom)).read().psi
    assert len(psi.terms.nodes) == 1 and bool(psi.form.closed)


@pytest.mark.parametrize("name", SMOOTH)
def test_no_known_atom_falls_to_psi(name):
    assert_in_f(SMOOTH[name])


def test_the_table_above_has_every_rule():
    used = {kind for atom in SMOOTH.values() for kind in model_with(atom).atoms()}
    known = names.known_types()
    assert {known.get(kind) for kind in used} >= set(rules._RULES) & set(known.values())


def test_every_constructor_has_a_type_of_its_own():
    assert {name for name, _ in names._samples()} <= set(names.known_types().values())
    assert set(rules._RULES) - set(names.known_types().values()) <= {"Power"}


RENAMING = """
import runpy, sys
from cvxpy.utilities.canonical import Canonical

def rename(kind):
    kind.__name__ = kind.__qualname__ = "Renamed"
    for child in kind.__subclasses__():
        rename(child)

rename(Canonical)
test = runpy.run_path(sys.argv[1])
for atom in test["SMOOTH"].values():
    test["assert_in_f"](atom)
"""


def test_renamed_classes_are_still_known():
    subprocess.run([sys.executable, "-c", RENAMING, __file__], check=True)


def test_a_namesake_is_not_taken_for_an_atom():
    impostor = type("exp", (type(cp.logistic(0)),), {})
    with pytest.raises(hm.ModelError, match="not a smooth atom"):
        hm.Model(impostor(cp.Variable()))
