"""The budgets by term: what each face, source and well brings of each scalar and of the fluid.

A term has three entries, which a scheme integrates as it does the fields: what fluid that enters
brings at the local values, what fluid that leaves takes, and all else.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array, Value
from parspec.case import terms
from parspec.case.names import FLUID_SOURCE
from parspec.case.schema import Case
from parspec.formulas.expression import ZERO
from parspec.formulas.stacks import Stack
from parspec.grid.pointwise import Term, is_zero, statistics
from parspec.model.model import Model
from parspec.physics.coefficient import Coefficient
from parspec.physics.motion import Motion
from parspec.physics.transport import Levels

ENTERING, LEAVING, OTHER = range(3)
#: The term of `flow.source` and of a scalar's own.
SOURCE = "source"


def term_names(case: Case) -> list[str]:
    names = [*case.domain.walls, SOURCE, *(own.name for own in case.flow.sources)]
    return names + [f"wells.{own.name}" if own.name in names else own.name for own in case.wells]


def in_and_out(entries: Array) -> Array:
    """Indexed [budget, term, way]. What else a term brings counts with the fluid that enters, if
    any does, since that is how its value differs from the local one.
    """
    other = entries[:, :, OTHER] * (entries[-1, :, ENTERING] > 0)
    parts = np.array(
        [entries[:, :, ENTERING] + other, entries[:, :, LEAVING] + entries[:, :, OTHER] - other]
    )
    return np.stack([np.maximum(parts, 0).sum(axis=0), np.maximum(-parts, 0).sum(axis=0)], -1)


class _Inlets(NamedTuple):
    """Of one source."""

    entering: Coefficient
    #: By the place of each scalar: what that fluid brings, and what is added without any.
    brought: dict[int, Coefficient]
    added: dict[int, Coefficient]


class Ledger:
    """Each method gives this rank's share, but for the wells' data, which rank 0 alone counts."""

    def __init__(self, model: Model) -> None:
        self._model, self._grid, case, fluid = model, model.grid, model.case, model.fluid
        names, mean, self._walls = case.scalar_names, fluid.mean, len(case.domain.walls)
        self.shape = (len(names) + 1, len(term_names(case)), 3)
        self._wells = slice(self.shape[1] - len(case.wells), None)
        self._is_advected = np.array([*(own.advected for own in case.scalars), True])
        sampled = partial(Coefficient, model.grid, key="a source", scalars=names)
        #: Those with a name, and then all bores as one.
        self._sources = [
            _Inlets(
                sampled(own.entering),
                {names.index(name): sampled(formula) for name, formula in own.brought.items()},
                {names.index(name): sampled(formula) for name, formula in own.added.items()},
            )
            for own in fluid.supplies
        ]
        self._entering = sampled(mean(terms.positive(fluid.source_formula)))
        rows = []
        for well in case.wells:
            rows += [well.rate, rate := terms.positive(well.rate)]
            rows += [rate * well.carried.get(name, ZERO) for name in names]
            rows += [well.added.get(name, ZERO) for name in names]
        self._data = Stack(list(map(mean, rows)), model.wells.inputs)

    def _integral(self, term: Term) -> float:
        return 0.0 if any(map(is_zero, term)) else statistics([term], self._grid.weights).sum

    def _of_wells(self, time: float, motion: Motion | None) -> Array:
        """Indexed [datum, well]."""
        readings = motion.readings if motion and self._data.variables - {"t"} else np.empty(0)
        return self._data(time, readings).reshape(self._model.wells.count, -1).T

    def _values(self, scalars: Array, motion: Motion | None) -> Array:
        """This rank's share of each scalar in each well, indexed [scalar, well]."""
        wells = self._model.wells
        found = wells.shares_of_means(scalars)[-wells.count :].T
        if (bores := wells.bores) and motion:
            found[:, bores.numbers] = motion.readings[bores.places[:, :-1]].T * self._is_first
        return found

    @property
    def _is_first(self) -> float:
        return float(self._grid.comm.rank == 0)

    def carried(self, motion: Motion) -> Array:
        """What the fluid carries at the local values."""
        grid, fluid, found = self._grid, self._model.fluid, np.zeros(self.shape)
        at, walls = (motion.time, motion.scalars, motion), list(grid.domain.walls)
        fields: list[tuple[int, Value]] = [
            (i, own) for i, own in enumerate([*motion.scalars, 1.0]) if self._is_advected[i]
        ]
        for face, speed in motion.outflows.items():
            ways = np.minimum(speed, 0.0), np.maximum(speed, 0.0)
            for i, field in fields:
                own = [grid.face_sum(face, way * grid.on(face, field)) for way in ways]
                found[i, walls.index(face.name), :OTHER] -= own
        named = fluid.named[: len(self._model.case.flow.sources)]
        rates = [motion(FLUID_SOURCE), *(fluid.value(own, motion) for own in named)]
        inlets = [self._entering, *(own.entering for own in self._sources)]
        for k, (rate, inlet) in enumerate(zip(rates, inlets, strict=False), self._walls):
            entering = 0.0 if is_zero(rate) and not inlet.changes else inlet(*at)
            for i, field in fields:
                whole, enters = (self._integral((own, field)) for own in (rate, entering))
                found[i, k, :OTHER] = enters, whole - enters
        if self._model.wells.count:
            rate, enters, *_ = self._of_wells(motion.time, motion)
            values = np.vstack([self._values(motion.scalars, motion), 0 * rate + self._is_first])
            values *= self._is_advected[:, None]
            found[:, self._wells, ENTERING] = enters * values
            found[:, self._wells, LEAVING] = (rate - enters) * values
        return found

    def supplied(self, levels: Levels, scalars: Array) -> list[float]:
        """All else that named sources and wells bring of the scalars, indexed [scalar, term]. A
        last term has what bores pass on within the rock, which belongs to no budget.
        """
        if self.shape[1] == self._walls + 1 or not len(scalars):
            return []
        time, motion, lagged, replaced = levels
        at, local = (
            (time, scalars if lagged is None else lagged, motion),
            scalars if replaced is None else replaced,
        )
        found = np.zeros((len(scalars), self.shape[1] - self._walls))
        places = [*range(len(self._model.case.flow.sources)), -1]
        for k, (entering, brought, added) in zip(places, self._sources, strict=False):
            for i in (i for i in brought if self._is_advected[i]):
                found[i, k] = self._integral((brought[i](*at),)) - self._integral(
                    (entering(*at), local[i])
                )
            for i, own in added.items():
                found[i, k] += self._integral((own(*at),))
        if count := self._model.wells.count:
            data = self._of_wells(time, motion)
            brought_in, added_in = np.split(data[2:] * self._is_first, 2)
            replacing = brought_in - data[1] * self._values(local, motion)
            replacing *= self._is_advected[:-1, None]
            found[:, -1 - count : -1] = replacing + added_in
            if bores := self._model.wells.bores:
                found[:, -1] -= replacing[:, bores.numbers].sum(axis=1)
        return found.ravel().tolist()

    def entries(self, fluxes: list[float], sources: list[float], named: list[float]) -> Array:
        """From the sums over all ranks: by scalar and face, of all sources, and of `supplied`."""
        found, count, walls = np.zeros(self.shape), self.shape[0] - 1, self._walls
        if count:
            other = found[:-1, :, OTHER]
            other[:, :walls].flat, other[:, walls] = fluxes or 0.0, sources
            if named:
                parts = np.reshape(named, (count, -1))
                other[:, walls + 1 :] = parts[:, :-1]
                other[:, walls] -= parts.sum(axis=1)
        return found.ravel()
