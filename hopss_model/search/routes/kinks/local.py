"""One step on a model with kinks and budgets: a small cone program around the present point.

The smooth rows enter by their Taylor model, the undecided rows of each hinge exactly, and each
budget by its tangent. A budget may be exceeded at a price, so the program is always feasible.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ....base import Array, Matrix, largest
from ....compile.reductions.assembly import is_kinked
from ....form.atoms import PNorm
from ....form.builder import Triplets
from ....form.cones import Cone
from ....form.rows import Rows
from ...conic.polish import Solution
from ...conic.program import POLISH_STEPS, Program
from ...conic.spelled import Spelled
from ...oracle import Block, Dense, Oracle
from ...oracle.priced import BudgetOracle, priced
from ...penalties import Minorant
from ...penalties.conic import ConicPenalty
from .norms import compressed, is_euclidean, majorised
from .working import Working

_TRUST = 1e3  # times the step to expect, beyond which no coordinate moves
_SAMPLED, _LEAST_SAMPLE, _SAMPLE_DAMPING = 20, 2000, 1e-5  # rows for each unknown; of the diagonal
_WORTH_SAMPLING = 1e8  # multiplications in the Hessian
_SLACK = 1e-3  # of what a step changes in a budget: with more to spare, its price is noise
_AT_THE_CAP = 1 - 1e-6  # of its cap: a price that has reached it


class Care(NamedTuple):
    """Far from the optimum, a rougher curvature does better."""

    rough: bool  # it comes from a sample of the rows, and Euclidean norms are cones
    majorised: bool


class LocalStep(NamedTuple):
    centre: Array
    curved_at: Array  # the prices at which it took the budgets' curvature
    caps: Array
    sizes: Array  # to expect of it
    units: Array  # the same for all of the program's columns
    exact: bool  # the model is the problem itself, for as long as no row changes sides
    program: Program
    solution: Solution
    minorant: Minorant
    prices: Array
    hinges: dict[Hashable, Array]  # the dual values, by block
    exceeded: Array  # the budgets that it does not meet even to first order

    @property
    def held_back(self) -> bool:
        """By the trust region."""
        return largest(self.minorant.d / self.sizes) > _TRUST / 2


@dataclass(frozen=True)
class Local:
    """Every row's slope counts only `share` times. The dual values then balance the rest exactly,
    and still leave some room for a proof to correct them."""

    oracle: Oracle
    budgets: Sequence[BudgetOracle]
    psi: Spelled | ConicPenalty
    share: float
    is_smoothed: bool = False

    def step(
        self,
        x: Array,
        working: Mapping[Hashable, Working],
        prices: Array,
        caps: Array,
        sizes: Array,
        guess: Solution | None,
        care: Care,
    ) -> LocalStep:
        """`prices` weigh the budgets' curvature, and `caps` are what exceeding them costs."""
        own, n = self.psi.centred(x), x.size
        sets = list(working.values())
        oracles = [self.oracle, *(budget.oracle for budget in self.budgets)]
        norms = [b for f in oracles for b in f.rows.items if care.rough and is_euclidean(b)]
        starts = own.q.size + np.cumsum([0, *(rows.size for rows in sets), *[1] * len(norms)])
        width = starts[-1] + len(self._totals)
        columns = {
            name: slice(*ends)
            for name, *ends in zip(
                [*working, *(b.name for b in norms)], starts[:-1], starts[1:], strict=True
            )
        }
        q = self._tangent(self.oracle, x, working, columns, width, self.share)[0]
        limits, room = np.zeros((len(self._totals), width)), np.zeros(len(self._totals))
        for k, budget in enumerate(self.budgets):
            share = 1.0 if budget.rowwise else self.share
            slope, height = self._tangent(budget.oracle, x, working, columns, width, share)
            if budget.rowwise:
                q += caps[k] * slope
            else:
                row = self._totals.index(k)
                limits[row], room[row] = slope, -height
                limits[row, starts[-1] + row], q[starts[-1] + row] = -1.0, caps[k]
        builder, units = own.builder(), np.pad(sizes, (0, width - n))
        builder.variables(width - builder.width)
        builder.add_cost(q)
        builder.add_curvature(self._curvature(x, prices, care))
        for block in norms:
            (R, c), at = compressed(block, x), columns[block.name]
            head, tail = (
                Triplets.picking(np.r_[at], -1),
                Triplets.of(-R).in_rows(1 + np.arange(c.size)),
            )
            builder.require([Cone("soc", 1 + c.size)], np.r_[np.linalg.norm(c), c], head, tail)
            units[at] = largest(R * sizes)
        # Each row's variable is the change in its positive part, so that far rows blur nothing.
        for rows in sets:
            above, matrix = (
                Triplets.picking(np.r_[(at := columns[rows.block.name])], -1),
                rows.matrix,
            )
            builder.require("nonneg", np.maximum(-rows.offsets, 0.0), Triplets.of(matrix), above)
            builder.require("nonneg", np.maximum(rows.offsets, 0.0), above)
            units[at] = np.sqrt((matrix * matrix) @ sizes**2)
        units[starts[-1] :] = np.maximum(np.abs(limits * units).max(axis=1), -room)
        builder.require("nonneg", room, Triplets.of(limits))
        builder.require("nonneg", 0 * room, Triplets.picking(np.arange(starts[-1], width), -1))
        for sign in (1, -1):
            builder.require("nonneg", _TRUST * sizes, Triplets.picking(np.arange(n), sign))
        program = Program.of(builder.build())
        solution = program.solve(units, guess, polish=not sets)
        held = (x, prices.copy(), caps, sizes, units, self._is_exact and not any(care), program)
        return LocalStep(*held, solution, *self._read(x, working, caps, sizes, program, solution))

    def inside(
        self, step: LocalStep, working: Mapping[Hashable, Working], spare: float
    ) -> LocalStep | None:
        """With multipliers that are strictly inside their cones."""
        return self._with(step, working, step.program.inside(step.solution, step.units, spare))

    def polished(self, step: LocalStep, working: Mapping[Hashable, Working]) -> LocalStep | None:
        """On curved cones, Clarabel's multipliers have only half of its digits."""
        program = step.program
        if program.cones.polyhedral or not program.cones.projectable:
            return None
        return self._with(step, working, program.polished(step.solution, step.units, POLISH_STEPS))

    def _with(
        self, step: LocalStep, working: Mapping[Hashable, Working], moved: Solution | None
    ) -> LocalStep | None:
        if moved is None:
            return None
        read = self._read(step.centre, working, step.caps, step.sizes, step.program, moved)
        return LocalStep(*step[:7], moved, *read)

    @cached_property
    def _totals(self) -> list[int]:
        """The budgets that get a row and an excess. A rowwise one pays through its hinges, and
        an idle excess at its cap would set the objective's scale however short the step is."""
        return [k for k, budget in enumerate(self.budgets) if not budget.rowwise]

    @cached_property
    def _is_exact(self) -> bool:
        def rows(oracle: Oracle) -> list[Block]:
            blocks = oracle.rows.items
            return [block for block in blocks if not (is_kinked(block) or block.loss.idle().all())]

        linear = not any(rows(b.oracle) or b.oracle.has_ridge for b in self.budgets)
        return linear and all(block.loss.quadratic for block in rows(self.oracle))

    def _read(
        self,
        x: Array,
        working: Mapping[Hashable, Working],
        caps: Array,
        sizes: Array,
        program: Program,
        solution: Solution,
    ) -> tuple[Minorant, Array, dict[Hashable, Array], Array]:
        count, s, z = len(self._totals), solution.s, solution.z
        end = z.size - 2 * (x.size + count)
        prices, spare, hinges = np.zeros(caps.size), np.zeros(caps.size, bool), {}
        moves = abs(program.A[end : end + count, : x.size]) @ sizes
        prices[self._totals] = np.maximum(z[end : end + count], 0.0)
        spare[self._totals] = s[end : end + count] > _SLACK * moves
        prices[spare & (prices < _SLACK**2 * caps)] = 0.0
        exceeded = prices >= _AT_THE_CAP * caps
        for name, rows in reversed(list(working.items())):
            hinges[name] = rows.duals(z[end - 2 * rows.size : end], s[end - 2 * rows.size : end])
            end -= 2 * rows.size
        for k, budget in enumerate(self.budgets):
            if budget.rowwise:
                [block] = budget.oracle.rows.items
                prices[k], exceeded[k] = caps[k], hinges[block.name].max() >= _AT_THE_CAP
        return self.psi.minorant(x, solution, sizes), prices, hinges, exceeded

    def _tangent(
        self,
        oracle: Oracle,
        x: Array,
        working: Mapping[Hashable, Working],
        columns: Mapping[Hashable, slice],
        width: int,
        share: float,
    ) -> tuple[Array, float]:
        """Its slope in the step and in the changes of what has columns, and its value."""
        slope, height, own = np.zeros(width), oracle.value(x), np.zeros(x.size)
        for block in oracle.rows.items:
            if block.name not in columns:
                own += block.evaluate(x).gradient
            elif isinstance(block.loss, PNorm):
                slope[columns[block.name]] = share * block.loss.weight
            else:
                own += working[block.name].slope
                slope[columns[block.name]] = share * working[block.name].costs
        slope[: x.size] = share * own + oracle.linear + oracle.ridge.gradient(x)
        return slope, height

    def _curvature(self, x: Array, prices: Array, care: Care) -> Matrix:
        def curved(block: Block) -> list[Block]:
            has_columns = is_kinked(block) or (care.rough and is_euclidean(block))
            return [Block(Rows.empty(x.size)) if has_columns else block]

        budgets = [b._replace(oracle=b.oracle.transformed(curved)) for b in self.budgets]
        smooth = priced(self.oracle.transformed(curved), budgets, prices)
        if not smooth.costs().entries:
            return sp.diags_array(smooth.ridge.mu)
        smooth = smooth.transformed(partial(majorised, x)) if care.majorised else smooth
        sample = max(_SAMPLED * x.size, _LEAST_SAMPLE) if care.rough else None
        sample = sample if smooth.costs().dense > _WORTH_SAMPLING else None
        Q = smooth.curvature(x, sample=sample, route=Dense).matrix()
        Q = Q + np.diag(_SAMPLE_DAMPING * bool(sample) * Q.diagonal())
        return sp.csr_array((Q + Q.T) / 2)
