"""Dirichlet conditions."""

from functools import cached_property

import numpy as np

from parspec.arrays import Array
from parspec.case.domain import Face
from parspec.case.schema import Condition
from parspec.formulas.discontinuities import sided
from parspec.formulas.step_time import identity
from parspec.grid.grid import Grid
from parspec.linear.operator import Fixed
from parspec.parallel.collective import total
from parspec.physics.coefficient import Coefficient


class Dirichlet:
    """The values of one field on its Dirichlet faces. Where faces or elements meet, it takes the
    mean of their values.
    """

    def __init__(self, grid: Grid, name: str, conditions: dict[Face, Condition]) -> None:
        self._grid = grid
        self.data = {
            face: Coefficient(grid, given.datum, f"boundary.{face.name}.{name}", face=face)
            for face, given in conditions.items()
        }
        #: For each face, the nodes at which its value is given, and those that it fixes. These
        #: include the other copy of a node on the edge of a patch.
        self.given: dict[Face, Array] = {}
        self.masks: dict[Face, Array] = {}
        partial, unmet, met = set[Face](), set[Face](), set[str]()
        for face, condition in conditions.items():
            where = condition.where and sided(condition.where)
            inside = where(grid.face_variables(face)) if where else 1.0
            self.given[face] = np.broadcast_to(inside, grid.on(face, grid.weights).shape) != 0
            self.masks[face] = mask = grid.on(face, self._summed({face: self.given[face]})) > 0
            if where:
                held, free, undefined = total(
                    grid.comm, [mask.sum(), (~mask).sum(), np.isnan(inside).sum()]
                )
                partial |= {face} if free else set()
                unmet |= {face} if undefined or not held else set()
                met |= {face.name} if held and not undefined else set()
        #: The faces on which `where` holds at no node, or is undefined at one.
        self.empty_patches = sorted(face for face in unmet if face.name not in met)
        counts = self._summed(self.given).ravel()
        nodes = np.flatnonzero(counts)
        self._counts = counts[nodes]
        self.fixed = Fixed(
            nodes, frozenset(conditions.keys() - partial), frozenset(partial - unmet)
        )
        self.is_steady = not any(datum.changes for datum in self.data.values())
        self._last: tuple[object, Array] | None = None

    @cached_property
    def meeting(self) -> list[Face]:
        """The faces that share a node with one of another name."""
        grid, masks = self._grid, self.masks
        if len({face.name for face in masks}) < 2:
            return []
        counts = self._summed(masks)

        def meets(name: str) -> bool:
            own = self._summed({face: mask for face, mask in masks.items() if face.name == name})
            return grid.largest(np.minimum(own, counts - own)) > 0

        names = set(filter(meets, dict.fromkeys(face.name for face in masks)))
        return [face for face in masks if face.name in names]

    @cached_property
    def inverse_areas(self) -> Array:
        """At each of `fixed.nodes`: its volume in the box, over its real area on these faces."""
        grid, areas = self._grid, np.zeros(self._grid.shape)
        for face, mask in self.masks.items():
            grid.box.add_flux(face, mask * grid.stretch(face), areas)
        return 1 / grid.box.gather_scatter.average(areas).take(self.fixed.nodes)

    def scattered(self, values: dict[Face, Array]) -> Array:
        field = np.zeros(self._grid.shape)
        for face, value in values.items():
            self._grid.add_on(face, value, field)
        return field

    def _summed(self, values: dict[Face, Array]) -> Array:
        return self._grid.gather_scatter.summed(self.scattered(values))

    def sampled(self, time: float) -> dict[Face, Array]:
        """Each face's values, and 0 where it gives none."""
        return {face: np.where(self.given[face], self.data[face](time), 0.0) for face in self.data}

    def values(self, time: float) -> Array:
        """The value at each of `fixed.nodes`: the same array as long as it does not change."""
        if self._last is None or not (self.is_steady or self._last[0] == identity(time)):
            sums = self._summed(self.sampled(time)).ravel()
            self._last = identity(time), sums[self.fixed.nodes] / self._counts
        return self._last[1]
