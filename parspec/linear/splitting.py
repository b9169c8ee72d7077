"""Variable coefficients by direct solves, for a time step whose result is nearly known already.

The operator A is split into a separable envelope M, which is about as stiff or more everywhere, and
the rest. From a guess f with the defect d = A f − load, one correction is

    f ← f − (m₀ / m) M⁻¹ d

where m and m₀ are the masses of A and M. That factor leaves only terms in the form of a flux in
the new defect, so no correction makes or loses any of the scalar.

No correction sees a difference between the two copies of a node, and extrapolation would make a
rounding error there grow from step to step. So each guess is first made continuous.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.grid import Grid
from parspec.grid.pointwise import combine, statistics
from parspec.linear.direct import DirectSolver
from parspec.linear.operator import Fixed, Operator, Row, are_same
from parspec.parallel.collective import largest, total

#: Bounds are rounded up to so many values in each octave, so that a new inverse is seldom
#: needed: if each element has its own, and if all share one, which makes a new inverse cheap.
_RUNGS, _SHARED_RUNGS = 8, 256
#: Elements whose bounds differ by less than this factor share the largest.
_ALIKE = 2.0
#: A correction costs a fifth of an iteration of GMRES, which takes over if these are not enough.
_MOST_CORRECTIONS = 8
#: Cross diffusion and rough masses are not surely stable, and so are held to this part of what is
#: allowed. An oscillation that they started would otherwise raise its own allowance.
_CAUTION = 0.1


def _rounded_up(values: Array, rungs: int) -> Array:
    fractions, exponents = np.frexp(values)
    return np.ldexp(np.ceil(2 * rungs * fractions) / (2 * rungs), exponents)


class Bound:
    """A coefficient's upper bound in each element of the condensed axis."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._axis = grid, grid.domain.condensed_axis
        self._last: tuple[Array, Value] | None = None

    def _largest(self, value: Array) -> Array:
        grid, a = self._grid, self._axis
        if a is None:
            return largest(grid.comm, [value.max(initial=0)])
        others = tuple(-1 - b for b in range(grid.dimension) if b != a)
        highs = np.zeros(grid.axes[a].size)
        highs[grid.planes if a == grid.split else ...] = value.max(others, initial=0)
        return largest(grid.comm, highs.reshape(grid.axes[a].elements, -1).max(axis=1))

    def __call__(self, value: Value, part: float = 1.0) -> Value:
        """The same object as long as the bounds are the same.

        They are lowered to a `part` of themselves, but not below the least value.
        """
        if isinstance(value, float):
            return value
        grid, a, highs = self._grid, self._axis, self._largest(value)
        if part < 1:
            highs = np.maximum(part * highs, grid.extremes([value])[0])
        if a is None or not highs.max() > _ALIKE * highs.min():
            return float(_rounded_up(highs.max(), _SHARED_RUNGS))
        highs = _rounded_up(highs, _RUNGS)
        if self._last is None or not np.array_equal(highs, self._last[0]):
            self._last = highs, grid.spread(a, np.repeat(highs, grid.axes[a].block))
        return self._last[1]


class Envelope:
    """The inverse of M for one row. Cross diffusion is left to the corrections."""

    def __init__(self, grid: Grid, part: float = 1.0) -> None:
        """Its diffusion is that `part` of the row's largest."""
        self._grid, self._part, self.solver = grid, part, DirectSolver(grid, 1)
        self._bounds = [Bound(grid) for _ in range(1 + grid.dimension)]
        self._given: Sequence[Value] = ()
        self.diffusion: list[Value] = []
        #: m₀ / m
        self.ratio: Value = 1.0

    def fit(self, operator: Operator, i: int) -> bool:
        """Whether the row has an envelope."""
        grid, row = self._grid, operator.rows[i]
        if not are_same(given := row.values(), self._given):
            self._given, mass = given, row.mass
            if row.reaction or row.transfer:
                mass = np.zeros(grid.shape)
                operator.add_local(i, i, np.ones(grid.shape), mass)
            self.mass, bound, self.ratio = mass, self._bounds[-1](mass), 1.0
            if not isinstance(mass, float):
                top, bottom = (grid.seams.average(np.full(grid.shape, m)) for m in (bound, mass))
                self.ratio = np.divide(top, bottom, out=top)
            self._fit_diffusion(row, i)
            self._operator = Operator(grid, [Row(row.fixed, bound, {0: self.diffusion})])
        return self.solver.takes(self._operator)

    def _fit_diffusion(self, row: Row, i: int) -> None:
        """By Gershgorin's theorem, the sums of a tensor's rows bound it."""
        found: dict[object, Value] = {}
        self.diffusion = []
        for a, own in enumerate(row.diffusion[i]):
            others = [value for b, value in row.entries(i, a) if b != a]
            if (key := tuple(map(id, (own, *others)))) not in found:
                value = sum(map(abs, others), own)
                value = value if isinstance(self.ratio, float) else value * self.ratio
                found[key] = self._bounds[a](value, self._part)
            self.diffusion.append(found[key])


class Split:
    """Solves for scalars until the defect is small beside the error of the time step."""

    def __init__(self, grid: Grid, count: int) -> None:
        self._grid, self.envelopes = grid, [Envelope(grid) for _ in range(count)]

    def takes(self, operator: Operator) -> bool:
        rows = list(enumerate(operator.rows))
        if operator.advection or any(row.reaction.keys() - {i} or row.leaks for i, row in rows):
            return False
        return all(self.envelopes[i].fit(operator, i) for i, _ in rows)

    def solve(
        self, operator: Operator, load: Array, fields: Array, allowed: Callable[[], Array]
    ) -> tuple[int, Array | None]:
        """Correct `fields`, until defect / mass is within the root mean squares that are `allowed`.

        Returns the number of corrections. If they were enough, also the defect, whose values at
        the fixed nodes are the fluxes that balance the step.
        """
        grid, before = self._grid, math.inf
        is_stable = len(fields) == 1 and isinstance(self.envelopes[0].ratio, float)
        share = 1.0 if is_stable else _CAUTION
        defect = operator.apply(grid.seams.scatter(fields), less=load)
        for count in range(1, _MOST_CORRECTIONS + 1):
            for envelope, field, own in zip(self.envelopes, fields, defect, strict=True):
                envelope.solver.solve(own[None], [0.0], own[None])
                combine(field, [(field,), (-1.0, envelope.ratio, own)])
            grid.seams.average(operator.apply(fields, defect, less=load))
            parts = zip(operator.rows, self.envelopes, defect, strict=True)
            sums = total(grid.comm, [self._measure(r.fixed, e.mass, own) for r, e, own in parts])
            sizes, limits = np.sqrt(sums[:, 0] / grid.volume), share * allowed()
            if np.all(sizes <= limits):
                for row, own, (_, left, weight) in zip(operator.rows, defect, sums, strict=True):
                    own.ravel()[row.fixed.nodes] += left / weight if weight else 0
                return count, defect
            excess = max(
                size / limit if limit else math.inf
                for size, limit in zip(sizes, limits, strict=True)
            )
            rate, before = excess / before, excess
            if not math.prod([excess, *[rate] * (_MOST_CORRECTIONS - count)]) <= 1:
                break
        return count, None

    def _measure(self, fixed: Fixed, mass: Value, defect: Array) -> tuple[float, float, float]:
        """∫(defect / mass)² and ∫defect over the free nodes, and the weight of the fixed ones.

        The second is the flux that the last correction sends through the walls unseen.
        """
        weights, walls = self._grid.weights, defect.ravel()[fixed.nodes]
        fixed.put(defect, 0.0)
        found = statistics([(defect,)], weights)
        if isinstance(mass, float):
            squares = found.squares / mass**2
        else:
            squares = statistics([(defect / mass,)], weights).squares
        fixed.put(defect, walls)
        return squares, found.sum, float(weights.ravel()[fixed.nodes].sum())
