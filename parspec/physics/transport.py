"""The equations of all the scalars, as one system."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.schema import Case
from parspec.formulas.ramps import has_ramps
from parspec.grid.grid import Grid
from parspec.linear.advection import Advection
from parspec.linear.blocks import coupled_groups, eigenvalues, eliminated, least_eigenvalue
from parspec.linear.operator import Operator
from parspec.physics import well_posedness
from parspec.physics.coefficient import Coefficient
from parspec.physics.continuity import Continuity
from parspec.physics.equation import Equation, Sums, Terms
from parspec.physics.motion import Motion
from parspec.physics.scales import Scales
from parspec.physics.state import Past


class Levels(NamedTuple):
    """The time and the fields at which a balance takes its supplies."""

    time: float
    motion: Motion | None
    #: The scalars that sources and wall fluxes see, if not those that solve the balance.
    lagged: Array | None = None
    #: The same for the scalars that entering fluid replaces.
    replaced: Array | None = None


class Balance(NamedTuple):
    """The transport equations that a state satisfies: operator · scalars = load."""

    terms: list[Terms]
    operator: Operator
    load: Array
    levels: Levels
    #: For the rows that were split, a field in the box that has operator · scalars − load at the
    #: fixed nodes.
    defects: Mapping[int, Array] = {}


class Transport:
    def __init__(self, case: Case, grid: Grid, fluid: Continuity, scales: Scales) -> None:
        self._grid, self.names = grid, case.scalar_names
        #: For each scalar, the width of the ramps that stand for switches on it in the supplies.
        #: They are 0 until a time scheme sets them.
        self.ramp_widths = np.zeros(len(self.names))
        widths = {name: partial(self.ramp_widths.item, i) for i, name in enumerate(self.names)}
        self.equations = [
            Equation(grid, case, i, fluid, scales, widths) for i in range(len(case.scalars))
        ]
        self.coefficients = [c for equation in self.equations for c in equation.coefficients()]
        self.is_nonlinear = any(coefficient.is_nonlinear for coefficient in self.coefficients)
        self.follows_flow = any(coefficient.follows for coefficient in self.coefficients)
        self.follows_pressure = any("p" in coefficient.follows for coefficient in self.coefficients)
        self.has_inlets = any(equation.entering for equation in self.equations)
        #: The sources and wall fluxes that depend on the scalars.
        self.reacting = [c for e in self.equations for c in e.supplies if c.depends]
        self.has_ramps = any(has_ramps(supply.formula) for supply in self.reacting)
        self.has_nonlinear_storage = any(e.storage.is_nonlinear for e in self.equations)
        #: Each (i, j) for which the gradient of scalar j moves another scalar i.
        self.cross = [(e.index, j) for e in self.equations for j in e.diffusion if j != e.index]
        self._crossed = [g for g in coupled_groups(len(self.names), self.cross) if len(g) > 1]
        #: The terms if they never change, and their last operator with its rate.
        self._constant: list[Terms] = []
        self._last: tuple[float, Operator] | None = None
        #: The values of the coefficients that a frozen flow settles for good.
        self._frozen: dict[Coefficient, Value] = {}

    def freeze(self, scalars: Array, motion: Motion, changing: Collection[str]) -> None:
        """The flow will stay this one. Only the names in `changing` will not."""
        settled = [
            c for c in self.coefficients if c.follows and c.formula.variables.isdisjoint(changing)
        ]
        values = self.values(motion.time, scalars, motion) if settled else {}
        self._frozen = {c: values[c] for c in settled}

    def impose(self, time: float, scalars: Array) -> None:
        for equation, field in zip(self.equations, scalars, strict=True):
            equation.fixed.put(field, equation.dirichlet.values(time))

    def terms(
        self, time: float, scalars: Array, motion: Motion | None, explicit: bool = False
    ) -> list[Terms]:
        """Raises IllPosed if a coefficient has left its range.

        If `explicit`, entering fluid replaces these scalars, as advection does in an IMEX scheme.
        """
        if self._constant and not (explicit and self.has_inlets):
            return self._constant
        terms = self.terms_of(self.values(time, scalars, motion), scalars if explicit else None)
        is_constant = not any(c.changes and c not in self._frozen for c in self.coefficients)
        if is_constant and not (explicit and self.has_inlets):
            self._constant = terms
        return terms

    def values(
        self,
        time: float,
        scalars: Array,
        motion: Motion | None,
        kept: Mapping[Coefficient, Value] = {},
        left_out: Collection[Coefficient] = (),
    ) -> dict[Coefficient, Value]:
        """Of all coefficients. Those that are `kept` are not worked out again."""
        kept = {**self._frozen, **kept}
        fresh = {
            c: c(time, scalars, motion)
            for c in self.coefficients
            if c not in kept and c not in left_out
        }
        values = {**kept, **fresh}
        if changing := {c: value for c, value in fresh.items() if c.changes}:
            requirements = [
                *well_posedness.all_finite(changing),
                *self.requirements(changing, values),
            ]
            for monotony in filter(None, (equation.monotony for equation in self.equations)):
                requirements += monotony.requirements(time, scalars, motion)
            well_posedness.enforce(self._grid, time, requirements)
        return values

    def terms_of(self, values: well_posedness.Values, replaced: Array | None) -> list[Terms]:
        return [equation.terms(values.__getitem__, replaced) for equation in self.equations]

    def requirements(
        self, checked: well_posedness.Values, values: well_posedness.Values
    ) -> Iterator[well_posedness.Requirement]:
        """For the coefficients in `checked`, which are some of those in `values`."""
        for equation in self.equations:
            yield from equation.requirements(checked, values)
        for group in self._crossed:
            rows = [self.equations[i] for i in group]
            matrix = {
                (i, group.index(j)): coefficient
                for i, row in enumerate(rows)
                for j, coefficient in row.diffusion.items()
                if j in group
            }
            needed = {
                *matrix.values(),
                *(c for r in rows for c in (r.capacity, *r.molecular.values())),
            }
            if needed <= values.keys() and not checked.keys().isdisjoint(matrix.values()):
                entries = {place: values[c] for place, c in matrix.items()}
                for i, row in enumerate(rows):
                    if own := {place: values[c] for place, c in row.molecular.items()}:
                        entries[i, i] = least_eigenvalue(own, self._grid.dimension)
                entries = {
                    (i, j): np.divide(c, values[rows[i].capacity]) for (i, j), c in entries.items()
                }
                least = _least_rate(entries, len(group))
                keys = ", ".join(coefficient.key for coefficient in matrix.values())
                complaint = (
                    f"the diffusion matrix is ill-posed: with {keys}, the real part of its least "
                    "eigenvalue must be above 0"
                )
                yield least > 0, least, complaint, None

    def operator(
        self, terms: Sequence[Terms], rate: float, advection: Advection | None
    ) -> Operator:
        is_kept = terms is self._constant and advection is None
        if is_kept and self._last and self._last[0] == rate:
            return self._last[1]
        rows = [equation.row(terms[equation.index], rate) for equation in self.equations]
        operator = Operator(self._grid, rows, advection)
        self._last = (rate, operator) if is_kept else self._last
        return operator

    def load(self, terms: Sequence[Terms], past: Past, out: Array, explicit: Sums = ()) -> Array:
        for equation, own, field in zip(self.equations, terms, out, strict=True):
            equation.load(own, past, field, explicit)
        return out


def _least_rate(entries: dict[tuple[int, int], Value], count: int) -> Value:
    """Positive where all eigenvalues have a positive real part, and elsewhere the least of these.

    Eigenvalues are dear. They are not needed if the matrix would still have positive pivots with
    every entry off its diagonal turned negative.
    """
    worst = {(i, j): value if i == j else -abs(value) for (i, j), value in entries.items()}
    factors = eliminated(worst, count)
    if all(np.all(factors[i, i] > 0) for i in range(count)):
        return 1.0
    return eigenvalues(entries, list(range(count))).real.min(axis=-1)
