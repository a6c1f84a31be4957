"""Random trees: f + ψ must have CVXPY's own value and gradient."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import hopss_model as hm
from hopss_model.api.model import source_of
from hopss_model.search.penalties import penalty_of

SHAPES = [(), (1,), (3,), (4,), (3, 1), (1, 4), (3, 4), (3, 3), (4, 2)]


def triangle(e):
    return cp.vec(cp.upper_tri(e), order="F")


class Trees:
    """Builds around the variables' present values, so that every atom is inside its domain."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.variables = [cp.Variable(self.pick(SHAPES)) for _ in range(3)]
        for variable in self.variables:
            variable.value = self.random.normal(size=variable.shape)

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def data(self, shape, positive, sparse=False):
        value = np.asarray(self.random.uniform(0.1 if positive else -1, 1, size=shape))
        forms = [lambda: value, lambda: cp.Parameter(shape, value=value, nonneg=positive)]
        if len(shape) == 2:
            forms.append(lambda: cp.Constant(value.T).T)
        if sparse:
            forms.append(lambda: sp.csr_array(value * (self.random.random(shape) < 0.7)))
        return cp.Expression.cast_to_const(self.pick(forms)())

    def operator(self, e, positive, other):
        """A linear operator applied to e; one that keeps convexity if `positive`."""
        random, shape, k = self.random, e.shape, int(self.random.integers(1, 5))

        def data(*dimensions):
            return self.data(dimensions, positive)

        def flat(expression):
            return cp.vec(expression, order=self.pick("CF"))

        options = [
            lambda: cp.multiply(data(*shape), e),
            lambda: e * data(),
            lambda: e / random.uniform(1, 2, size=self.pick([(), shape])),
            lambda: e + random.normal(size=shape),
            lambda: e + cp.multiply(data(*shape), e),
            lambda: e + cp.sum(other()),
            lambda: cp.hstack([flat(e), np.ones(2), flat(other())]),
            lambda: cp.vstack([e, 2 * e]),
            lambda: cp.reshape(e, self.pick([(1, -1), (-1, 1)]), order=self.pick("CF")),
            lambda: flat(e)[random.integers(e.size, size=k)],
            lambda: cp.mean(e),
        ]
        if not positive:
            options += [lambda: -e, lambda: 1 - e, lambda: e - cp.mean(e)]
        if e.ndim:
            options += [
                lambda: self.data((k, shape[0]), positive, sparse=True) @ e,
                lambda: e @ self.data((shape[-1], k), positive, sparse=True),
                lambda: data(shape[0]) @ e,
                lambda: e @ data(shape[-1]),
                lambda: e[:: self.pick([-1, 2])],
                lambda: e[int(random.integers(shape[0]))],
                lambda: sum(e[i] for i in range(shape[0])),
                lambda: cp.sum(e, axis=int(random.integers(e.ndim)), keepdims=k > 2),
            ]
        if e.ndim == 1:
            options += [lambda: cp.diag(e), lambda: cp.outer(e, data(k))]
            options += [lambda: cp.cumsum(e)] * bool(e.size > 1)
        if e.ndim == 2:
            options += [
                lambda: e.T,
                lambda: e[:, -1],
                lambda: e + np.ones((3, 1)) if shape[0] == 1 else e + e[:1],
                lambda: cp.multiply(e, random.uniform(0.5, 1, size=(shape[0], 1))),
                lambda: cp.reshape(e, shape[::-1], order=self.pick("CF")),
                lambda: cp.hstack([e, e]),
                lambda: cp.kron(random.uniform(size=(2, 1)), e),
            ]
            options += [lambda a=a: a(e) for a in (cp.trace, cp.diag, triangle)] * bool(
                shape[0] == shape[1] > 1
            )
        return self.pick(options)()

    def affine(self, depth):
        e = self.pick(self.variables)
        for _ in range(self.random.integers(depth + 1)):
            e = self.operator(e, False, lambda: self.affine(depth - 2 if depth > 1 else 0))
        return e

    def atom(self):
        """A convex atom, and whether it belongs in f."""
        t = self.affine(4)
        t = t / (1 + np.abs(t.value).max()) + self.random.uniform(-0.3, 0.3, size=t.shape)
        c, inside = self.random.uniform(0.5, 2, size=t.shape), t + 2
        axis = self.pick([None, *range(t.ndim)]) if t.ndim == 2 else None
        root = self.random.normal(size=(t.size + 1, t.size))
        smooth = [
            *(lambda a=a: a(t) for a in (cp.logistic, cp.exp, cp.square, cp.sum_squares)),
            *(lambda a=a: -a(inside) for a in (cp.log, cp.log1p, cp.entr, cp.sqrt)),
            *(lambda q=q: inside**q for q in (-1, 1.5, 3)),
            *(lambda a=a: a(inside, c) for a in (cp.kl_div, cp.rel_entr)),
            *(lambda a=a: a(c, inside) for a in (cp.kl_div, cp.rel_entr)),
            *(lambda a=a: a(t) ** self.pick([2, 2.5]) for a in (cp.pos, cp.neg, cp.abs)),
            lambda: cp.huber(t, 0.4),
            lambda: cp.sum_squares(cp.multiply(c, cp.pos(t))),
            lambda: cp.norm(cp.vec(t, order="F")) ** 2,
            lambda: cp.log_sum_exp(t, axis=axis),
            lambda: cp.quad_form(cp.vec(t, order="C"), root.T @ root),
        ]
        rough = [
            lambda: cp.abs(t),
            lambda: cp.maximum(t, -t / 2),
            lambda: cp.exp(cp.abs(t)),
            lambda: cp.square(cp.abs(t) + 1),
        ]
        in_f = self.random.random() < 0.8
        return self.pick(smooth if in_f else rough)(), in_f

    def objective(self):
        terms, rough = [cp.sum(self.affine(3))], 0
        for _ in range(self.random.integers(1, 4)):
            e, in_f = self.atom()
            for _ in range(self.random.integers(4)):
                e = self.operator(e, True, lambda: self.affine(1))
            terms.append(cp.sum(e))
            rough += not in_f
        return sum(terms), rough


def slope_of(function, x, h):
    """By a central difference of fourth order."""
    near, far = (function(x + k * 1e-5 * h) - function(x - k * 1e-5 * h) for k in (1, 2))
    return (8 * near - far) / 12e-5


@pytest.mark.parametrize("seed", range(250))
def test_split_has_cvxpys_value_and_gradient(seed):
    trees = Trees(seed)
    objective, rough = trees.objective()
    problem = cp.Problem(cp.Minimize(objective) if seed % 3 else cp.Maximize(-objective))
    model = hm.Model.from_problem(problem)
    oracle, psi = model.oracle, source_of(model).read().psi
    assert [v.id for v in model.variables] == [v.id for v in problem.variables()]
    assert len(psi.terms.nodes) == rough

    def cvxpys_value(x):
        for variable, value in source_of(model).layout.unpack(x).items():
            variable.value = value
        return float(objective.value)

    x = np.concatenate([np.ravel(v.value, order="F") for v in model.variables])
    value, h = cvxpys_value(x), trees.random.normal(size=x.size)
    assert oracle.value(x) + penalty_of(psi.form, psi).value(x) == pytest.approx(
        value, rel=1e-12, abs=1e-12
    )
    # CVXPY's `grad` fails on some of these trees, so its value is differentiated instead.
    slope = oracle.gradient(x) @ h + slope_of(penalty_of(psi.form, psi).value, x, h)
    assert slope == pytest.approx(slope_of(cvxpys_value, x, h), abs=1e-8 * (1 + abs(value)))
    curvature = slope_of(oracle.gradient, x, h)
    np.testing.assert_allclose(oracle.hessian(x) @ h, curvature, atol=1e-7 * (1 + abs(value)))
