"""Seeded small models with a planted minimiser, held against every claim that is made of them.

    python tests/catalogue/planted.py FIRST END      # the seeds from FIRST up to, and without, END

The minimiser x*, its rows and its multipliers are drawn first. One last term is then derived in
mpmath so that the optimality conditions hold, and is rounded once. x* meets every constraint
exactly, so F(x*) is at least the optimum, and exceeds it only by the square of that rounding. No
other solver is involved.
"""

import math
import sys
import warnings
from collections import Counter
from contextlib import suppress

import cvxpy as cp
import mpmath as mp
import numpy as np

import hopss_model as hm
from hopss_model.base import EPS

DIGITS = 60
ROUNDING_LEVEL = 32 * EPS  # of the terms of F, at which a gap may be closed
ASSUMED = 1e-12  # of the optimum: what an assumption about rounding may cost a bound
precisely = np.frompyfunc(lambda value: mp.mpf(float(value)), 1, 1)

# The CVXPY form, the value and the slope.
ON_THE_LINE = {
    "square": (cp.square, lambda t: t * t, lambda t: 2 * t),
    "huber": (
        cp.huber,
        lambda t: t * t - max(abs(t) - 1, 0) ** 2,
        lambda t: 2 * max(-1, min(1, t)),
    ),
    "logistic": (cp.logistic, lambda t: mp.log1p(mp.exp(t)), lambda t: 1 / (1 + mp.exp(-t))),
    "exp": (cp.exp, mp.exp, mp.exp),
    "quartic": (lambda t: t**4, lambda t: t**4, lambda t: 4 * t**3),
    "power": (
        lambda t: cp.abs(t) ** 1.5,
        lambda t: abs(t) ** 1.5,
        lambda t: 1.5 * t / abs(t) ** 0.5,
    ),
    "hinge": (lambda t: cp.pos(t) ** 2, lambda t: max(t, 0) ** 2, lambda t: 2 * max(t, 0)),
}
ON_THE_HALF_LINE = {
    "log": (lambda t: -cp.log(t), lambda t: -mp.log(t), lambda t: -1 / t),
    "entropy": (lambda t: -cp.entr(t), lambda t: t * mp.log(t), lambda t: mp.log(t) + 1),
    "root": (lambda t: -cp.sqrt(t), lambda t: -mp.sqrt(t), lambda t: -0.5 / mp.sqrt(t)),
    "inverse": (cp.inv_pos, lambda t: 1 / t, lambda t: -1 / t**2),
}
LOSSES = ON_THE_LINE | ON_THE_HALF_LINE
LINEAR = ["equalities", "equalities box", "inequalities", "l1 inequalities"]
CURVED = ["ball", "squared_ball", "budget"]
PSIS = ["", "ridge", "l1", "box", "l1 box", "groups", "variation", "maximum", *LINEAR, *CURVED]
# What may be out of scale, by a power of two from this range.
STRESSES = {
    "nothing": (0, 0),
    "columns": (-30, 30),
    "objective": (-70, 70),
    "constraints": (-70, 70),
    "collinear": (8, 32),
    "far": (8, 26),
    "constant": (5, 50),
    "parallel": (-36, -10),
    "thin": (-45, -10),
}
MODES = ["solve"] * 5 + ["early", "loose", "tight", "warm", "certify"]
TOLERANCES = {"loose": 1e-3, "tight": 1e-11}


def length(v):
    return mp.sqrt(v @ v)


def rounded_up(value):
    return float(value) if float(value) >= value else math.nextafter(float(value), math.inf)


class Planted:
    """Each `add_` method adds a term or constraints, and their part in the gradient at x*."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng([314, seed])
        self.loss, self.stress, self.mode = (rng.choice(list(s)) for s in (LOSSES, STRESSES, MODES))
        needed = {"constraints": LINEAR + CURVED, "parallel": LINEAR, "thin": LINEAR}
        self.psi = rng.choice(needed.get(self.stress, PSIS))
        self.n = int(rng.integers(3, 7))
        self.x, self.columns = cp.Variable(self.n), self.stressed("columns", self.n)
        self.weight, self.unit = self.stressed("objective"), self.stressed("constraints")
        self.stamp = self.stressed("collinear", otherwise=0.0)
        self.star = self.minimiser()
        self.exact_star, self.gradient = precisely(self.star), precisely(np.zeros(self.n))
        self.terms, self.values, self.constraints = [], [], []
        self.sensitivity = 0.0  # of the optimum, to one rounding in every datum
        self.add_rows()
        for part in self.psi.split():
            getattr(self, f"add_{part}")()
        self.add_balance()
        self.sense, total = int(rng.choice([1, 1, -1])), cp.sum(self.terms)
        goal = cp.Minimize(total) if self.sense > 0 else cp.Maximize(-total)
        self.problem = cp.Problem(goal, self.constraints)

    def __str__(self):
        return f"{self.loss} + {self.psi or 'nothing'}, stressing {self.stress}, {self.mode}"

    def F(self, x):
        return sum(value(precisely(x)) for value in self.values)

    # Drawing

    def stressed(self, stress, size=(), otherwise=1.0):
        low, high = STRESSES[stress]
        powers = 2.0 ** self.rng.integers(low, high + 1, size)
        return (powers if stress == self.stress else np.full(size, otherwise))[()]

    def short_fractions(self, *shape):
        """None is zero, and their products and sums are exact."""
        return (2 * np.floor(8 * self.rng.normal(size=shape)) + 1) / 16

    def strength(self):
        return float(self.weight * 10 ** self.rng.uniform(-3, 1))

    def minimiser(self):
        """Often on a kink of ψ."""
        x = self.short_fractions(self.n)
        if "l1" in self.psi or self.psi == "groups":
            x[2:] *= self.rng.random(1 if self.psi == "groups" else self.n - 2) < 0.5
        if self.psi in ("variation", "maximum") and self.rng.random() < 0.7:
            x[2] = x[1]
        x[0] += self.stressed("far", otherwise=0.0) - self.stamp * x[1]
        return x / self.columns

    # The smooth part

    def term(self, expression, value, gradient):
        self.terms.append(expression)
        self.values.append(value)
        self.gradient = self.gradient + gradient

    def rows(self, loss, A, b, offset):
        (form, value, slope), E, weight = LOSSES[loss], precisely(A), float(self.weight)
        u = weight * np.array([slope(t) for t in E @ self.exact_star + b])
        self.sensitivity += EPS * (abs(u) @ (np.abs(A) @ np.abs(self.star) + np.abs(b)))

        def total(x):
            t = E @ x + b
            return (
                mp.inf if loss in ON_THE_HALF_LINE and min(t) <= 0 else weight * sum(map(value, t))
            )

        self.term(weight * cp.sum(form(A @ self.x + offset)), total, u @ E)

    def add_rows(self):
        rng, n = self.rng, self.n
        A = rng.normal(size=(rng.integers(2 * n + 2, 6 * n), n))
        if self.stamp:
            A[:, 0], A[:, 1] = 1.0, self.stamp + A[:, 1]
        A, t = A * self.columns, rng.normal(size=len(A))
        t[: n + 2] = rng.uniform(0.2, 0.9, n + 2)  # every loss is curved here, so x* is unique
        t = np.exp(t) if self.loss in ON_THE_HALF_LINE else t
        self.b = (t - precisely(A) @ self.exact_star).astype(float)
        self.offset = cp.Parameter(t.size, value=self.b)
        self.rows(self.loss, A, self.b, self.offset if self.mode == "warm" else self.b)
        if size := self.stressed("constant", otherwise=0.0):
            constant = float(rng.choice([size, -size, 1 / size - float(self.F(self.star))]))
            self.term(cp.Constant(constant), lambda x: mp.mpf(constant), 0)

    def add_balance(self):
        if self.rng.random() < 0.5:
            c = -self.gradient.astype(float)
            self.sensitivity += EPS * (np.abs(c) @ np.abs(self.star))
            self.term(c @ self.x, lambda x: x @ c, c)
        else:
            # A square whose row is 4 at x*, where its slope is 8.
            a = -self.gradient.astype(float)[None] / (8 * self.weight)
            b = (4 - precisely(a) @ self.exact_star).astype(float)
            self.rows("square", a, b, b)

    # Penalties

    def add_ridge(self):
        mu = self.weight * 10 ** self.rng.uniform(-16, 0) * self.columns**2
        self.term(mu @ cp.square(self.x), lambda x: x * x @ mu, 2 * self.exact_star * mu)

    def signs(self, values):
        """A subgradient of the l1 norm, which at a kink may be at either end of its range."""
        at_kink = self.rng.choice([-1.0, 1.0, *self.rng.uniform(-1, 1, 6)], len(values))
        return precisely(np.where(values == 0, at_kink, np.sign(values)))

    def add_l1(self):
        lam = self.strength() * self.columns
        self.term(lam @ cp.abs(self.x), lambda x: abs(x) @ lam, self.signs(self.star) * lam)

    def add_variation(self):
        lam, D = self.strength(), np.diff(np.diag(self.columns), axis=0)[1:]
        gradient = lam * self.signs(D @ self.star) @ D
        self.term(lam * cp.norm1(D @ self.x), lambda x: lam * sum(abs(D @ x)), gradient)

    def add_maximum(self):
        lam, scaled = self.strength(), self.columns * self.star
        shares = precisely((scaled == scaled.max()) * self.rng.random(self.n))
        expression = lam * cp.max(cp.multiply(self.columns, self.x))
        gradient = lam * shares / sum(shares) * self.columns
        self.term(expression, lambda x: lam * max(x * self.columns), gradient)

    def add_groups(self):
        for group in (slice(2), slice(2, None)):
            lam, own = float(self.strength() * self.columns[group].min()), self.exact_star[group]
            gradient = precisely(np.zeros(self.n))
            inside = self.rng.uniform(-1, 1, own.size) / own.size
            gradient[group] = lam * (own / length(own) if any(own) else inside)
            expression = lam * cp.norm(self.x[group])
            self.term(expression, lambda x, lam=lam, at=group: lam * length(x[at]), gradient)

    # Constraints

    def constraint(self, constraint, multiplier, normal):
        self.constraints.append(constraint)
        self.gradient = self.gradient + mp.mpf(multiplier) * normal
        self.sensitivity += 2 * EPS * abs(multiplier) * (abs(normal) @ abs(self.star))

    def add_box(self):
        below, above = 10 ** self.rng.uniform(-2, 6, (2, self.n)) / self.columns
        side = self.rng.choice([-1, 0, 0, 1], self.n)
        push = side * self.columns * (self.rng.random(self.n) < 0.8)
        self.constraints.append(self.x >= self.star - below * (side >= 0))
        self.constraint(self.x <= self.star + above * (side <= 0), self.strength(), precisely(push))

    def normals(self):
        """Two or three rows. The second may be nearly parallel to the first, or face it."""
        G = self.short_fractions(self.rng.integers(2, min(self.n, 4)), self.n)
        if angle := self.stressed("parallel", otherwise=0.0):
            G[1] = self.rng.choice([-1, 1]) * G[0] + angle * G[1]
        G[:, 0] *= not self.stamp
        return G * self.columns * self.unit

    def add_equalities(self):
        for row in self.normals():
            level = self.exact_star @ row
            assert float(level) == level
            multiplier = self.strength() * self.rng.normal() / self.unit
            self.constraint(row @ self.x == float(level), multiplier, precisely(row))
        self.add_slab()

    def add_inequalities(self):
        for row in self.normals():
            active = self.stress == "parallel" or self.rng.random() < 0.7
            room = 0.0 if active else float(self.unit * 10 ** self.rng.uniform(-3, 3))
            multiplier = self.strength() / self.unit * (active and self.rng.random() < 0.85)
            limit = rounded_up(self.exact_star @ row + room)
            self.constraint(row @ self.x <= limit, multiplier, precisely(row))
        self.add_slab()

    def add_slab(self):
        if width := self.stressed("thin", otherwise=0.0):
            row = self.short_fractions(self.n)
            self.constraint(row @ self.x <= row @ self.star, self.strength(), precisely(row))
            self.constraints.append(row @ self.x >= row @ self.star - width)

    def from_a_centre(self):
        """The scaled distance from a point near x*: as an expression, and at x*."""
        centre = self.star + self.short_fractions(self.n) / self.columns
        return cp.multiply(self.columns, self.x - centre), (self.exact_star - centre) * self.columns

    def add_ball(self):
        (expression, at_star), unit = self.from_a_centre(), float(self.unit)
        inside = cp.norm(unit * expression) <= rounded_up(unit * length(at_star))
        self.constraint(inside, self.strength(), at_star / length(at_star) * self.columns)

    def add_squared_ball(self):
        (expression, at_star), root = self.from_a_centre(), 2.0 ** (math.log2(self.unit) // 2)
        inside = cp.sum_squares(root * expression) <= rounded_up(root**2 * at_star @ at_star)
        self.constraint(inside, self.strength(), 2 * at_star * self.columns)

    def add_budget(self):
        (expression, at_star), shift = self.from_a_centre(), round(math.log(self.unit))
        each = np.array([mp.exp(t) for t in at_star])
        inside = cp.sum(cp.exp(expression + shift)) <= rounded_up(sum(each) * mp.exp(shift))
        self.constraint(inside, self.strength(), each * self.columns)


def answer(model, tol):
    """The status or the verdict, the record that holds it, and the point that it is about."""
    rng, problem = model.rng, model.problem
    if model.mode == "certify":
        other = model.star + 10 ** rng.uniform(-3, -1) * rng.normal(size=model.n) / model.columns
        for x in (other, model.star):
            certificate = hm.certify(problem, {model.x: x})
            if certificate.verdict == "optimal":
                break
        return certificate.verdict, certificate, x
    if model.mode == "warm":
        model.offset.value = model.b + 10 ** rng.uniform(-6, 1.5) * rng.random(model.b.size)
        with suppress(cp.SolverError):
            hm.solve(problem, max_iter=30)
        model.offset.value = model.b
    result = hm.solve(
        problem, tol=tol, max_iter=rng.integers(1, 5) if model.mode == "early" else 200
    )
    return result.status, result, result.x


def falsehood(model, tol, ending, record, x):
    """What is false in an answer; None if nothing is."""
    optimum = model.F(model.star)
    scale = abs(optimum) or 1
    if ending in ("infeasible", "unbounded", "no_minimizer"):
        return f'"{ending}" is said of a problem with a minimiser'
    # A point may miss its constraints by rounding, and so beat x* by what that is worth.
    if ending == "suboptimal" and model.sensitivity <= tol * scale:
        return 'x* is called "suboptimal"'
    excess = model.sense * record.bound - optimum
    if not excess <= (0 if record.rigorous else max(ASSUMED * scale, model.sensitivity)):
        return f"the bound is above the optimum by {float(excess / scale):.1e}"
    if ending == "optimal":
        own, terms = model.F(x), sum(abs(value(model.exact_star)) for value in model.values)
        error = max(abs(model.sense * record.value - optimum), abs(own - optimum))
        if not error <= tol * scale + ROUNDING_LEVEL * terms + model.sensitivity:
            return f'"optimal" is off by {float(error / scale):.1e}'
    return None


def judge(seed):
    """The model, how it ended, and what is false in that, if anything."""
    with mp.workdps(DIGITS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        model = Planted(seed)
        tol = TOLERANCES.get(model.mode, 1e-8)
        try:
            ending, record, x = answer(model, tol)
        except cp.SolverError:
            return model, "refused", None
        fault = falsehood(model, tol, ending, record, x)
    return model, "stopped" if (model.mode, ending) == ("early", "limit") else str(ending), fault


ANSWERED = ("optimal", "stopped")

if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        try:
            model, ending, fault = judge(seed)
        except Exception as error:
            model, ending, fault = "", "raised", repr(error)[:150]
        counts["false" if fault else ending] += 1
        if fault or ending not in ANSWERED:
            print(seed, f"[{model}]", ending, fault or "", flush=True)
    print(dict(counts))
    sys.exit(counts["false"] > 0)
