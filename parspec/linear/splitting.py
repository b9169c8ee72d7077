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
from functools import cached_property

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.grid import Grid
from parspec.grid.pointwise import combine, summed
from parspec.linear.capacitance import rung_below
from parspec.linear.nearest import NearestSeparable, UpperBound
from parspec.linear.operator import Fixed, Operator, Row, are_same
from parspec.parallel.collective import total

#: A correction costs a fifth of an iteration of GMRES, which takes over if these are not enough.
_MOST_CORRECTIONS = 8
#: Cross diffusion and rough masses are not surely stable, and so are held to this part of what is
#: allowed. An oscillation that they started would otherwise raise its own allowance.
_CAUTION = 0.1


class Envelope:
    """The inverse of M for one row. Cross diffusion is left to the corrections."""

    def __init__(self, grid: Grid, part: float = 1.0) -> None:
        """Its diffusion is that `part` of the row's largest."""
        self._grid, self._nearest = grid, NearestSeparable(grid, 1)
        self._bound, self.solver = UpperBound(grid, part), self._nearest.solver
        #: m₀ / m
        self.ratio: Value = 1.0
        #: The entries of the last tensor, and its row sums.
        self._summed: tuple[list[Value], list[Value]] = [], []

    @property
    def diffusion(self) -> Sequence[Value]:
        return self._nearest.operator.rows[0].diffusion[0]

    @cached_property
    def inverse_mass(self) -> Value:
        return 1 / self.mass

    def fit(self, operator: Operator, i: int) -> bool:
        """Whether the row has an envelope."""
        grid, row, mass = self._grid, operator.rows[i], operator.rows[i].mass
        if row.reaction or row.transfer:
            mass = np.zeros(grid.shape)
            operator.add_local(i, i, np.ones(grid.shape), mass)
        self.mass, bound, self.ratio = mass, mass, 1.0
        vars(self).pop("inverse_mass", None)
        if not isinstance(mass, float):
            bound, average = self._bound(mass), grid.gather_scatter.average
            top, bottom = (average(np.full(grid.shape, m)) for m in (bound, mass))
            self.ratio = np.divide(top, bottom, out=top)
        along = self._row_sums(row, i)
        if grid.holes:
            along = self._on_rungs(along, float(bound))
        stiffer = Operator(grid, [Row(row.fixed, bound, {0: along})])

        def fit(value: Array) -> Value:
            """The mass is bounded already, and must stay the one that `ratio` is made from."""
            return value if value is bound else self._bound(value)

        return row.fixed.is_separable and self._nearest.fit(stiffer, fit)

    def _on_rungs(self, along: list[Value], mass: float) -> list[Value]:
        """With holes each new ratio of these is dear. So they are raised until it is one of few."""
        bounds = [c if isinstance(c, float) else float(self._bound(c)) for c in along]
        unit = mass or bounds[0]
        return [unit / rung_below(unit / c) if c > 0 else c for c in bounds]

    def _row_sums(self, row: Row, i: int) -> list[Value]:
        """By Gershgorin's theorem, they bound a tensor. They outlast a change of the step."""
        entries = [*row.diffusion[i], *row.off_diagonal.values()]
        if not are_same(entries, self._summed[0]):
            sizes = {id(c): abs(c) for c in row.off_diagonal.values()}
            sums = []
            for a, own in enumerate(row.diffusion[i]):
                others = [(c, b) for b, c in row.entries(i, a) if b != a]
                parts = [(sizes[id(c)], row.unit_flux(a) / row.unit_flux(b)) for c, b in others]
                sums.append(summed([(own,), *parts]) if parts else own)
            self._summed = entries, sums
        if isinstance(self.ratio, float):
            return self._summed[1]
        scaled = {id(own): own for own in self._summed[1]}
        scaled = {key: own * self.ratio for key, own in scaled.items()}
        return [scaled[id(own)] for own in self._summed[1]]


class Split:
    """Solves for scalars until the defect is small beside the error of the time step."""

    def __init__(self, grid: Grid, count: int, part: float) -> None:
        self._grid, self.envelopes = grid, [Envelope(grid, part) for _ in range(count)]
        self._operator: Operator | None = None

    def set_operator(self, operator: Operator) -> bool:
        """Returns whether it can be split."""
        if operator.change_since(self._operator):
            rows = list(enumerate(operator.rows))
            is_coupled = any(row.reaction.keys() - {i} or row.leaks for i, row in rows)
            self._is_split = not (operator.advection or is_coupled) and all(
                self.envelopes[i].fit(operator, i) for i, _ in rows
            )
        self._operator = operator
        return self._is_split

    @property
    def is_stable(self) -> bool:
        """Whether one correction of a linear extrapolation surely is."""
        return len(self.envelopes) == 1 and isinstance(self.envelopes[0].ratio, float)

    def solve(
        self, load: Array, fields: Array, allowed: Callable[[], Array]
    ) -> tuple[int, Array | None]:
        """Correct `fields`, until defect / mass is within the root mean squares that are `allowed`.

        Returns the number of corrections. If they were enough, also the defect, whose values at
        the fixed nodes are the fluxes that balance the step.
        """
        grid, operator, before = self._grid, self._operator, math.inf
        assert operator
        share = 1.0 if self.is_stable else _CAUTION
        defect = np.empty_like(load)
        for count in range(1, _MOST_CORRECTIONS + 1):
            with grid.fused:
                if count == 1:
                    operator.apply(grid.gather_scatter.scatter(fields), defect, less=load)
                for envelope, field, own in zip(self.envelopes, fields, defect, strict=True):
                    envelope.solver.solve(own[None], [0.0], own[None])
                    combine(field, [(field,), (-1.0, envelope.ratio, own)])
                grid.gather_scatter.average(operator.apply(fields, defect, less=load))
            parts = zip(operator.rows, self.envelopes, defect, strict=True)
            sums = total(
                grid.comm, [self._measure(r.fixed, e.inverse_mass, own) for r, e, own in parts]
            )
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

    def _measure(self, fixed: Fixed, inverse: Value, defect: Array) -> tuple[float, float, float]:
        """∫(defect / mass)² and ∫defect over the free nodes, and the weight of the fixed ones.

        The second is the flux that the last correction sends through the walls unseen.
        """
        weights, walls = self._grid.weights, defect.ravel()[fixed.nodes]
        fixed.put(defect, 0.0)
        plain = self._grid.batch.ask([(defect,)], weights)
        if isinstance(inverse, float):
            squares = plain().squares * inverse**2
        else:
            squares = self._grid.batch.ask([(defect, inverse)], weights)().squares
        fixed.put(defect, walls)
        return squares, plain().sum, float(weights.ravel()[fixed.nodes].sum())
