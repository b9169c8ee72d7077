"""Dirichlet conditions."""

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Condition, Face
from parspec.grid.grid import Grid
from parspec.linear.operator import Fixed
from parspec.parallel.collective import total
from parspec.physics.coefficient import Coefficient


class Prescribed:
    """The values of one field on its Dirichlet faces. Where faces meet, it takes their mean."""

    def __init__(self, grid: Grid, name: str, conditions: dict[Face, Condition]) -> None:
        self.data = {
            face: Coefficient(grid, given.datum, f"boundary.{face.name}.{name}", face=face)
            for face, given in conditions.items()
        }
        numbers = np.arange(grid.size).reshape(grid.shape)
        #: For each face, which of its nodes it fixes.
        self.masks: dict[Face, Array] = {}
        partial: set[Face] = set()
        #: The faces whose `where` holds at no node, or is undefined at one.
        self.empty_patches: list[Face] = []
        for face, given in conditions.items():
            inside = given.where(grid.face_variables(face)) if given.where else 1.0
            self.masks[face] = np.broadcast_to(inside, grid.on(face, numbers).shape) != 0
            if given.where:
                counts = [self.masks[face].sum(), (~self.masks[face]).sum(), np.isnan(inside).sum()]
                held, free, undefined = total(grid.comm, counts)
                partial |= {face} if free else set()
                self.empty_patches += [face] if undefined or not held else []
        listed = [grid.on(face, numbers)[mask] for face, mask in self.masks.items()]
        nodes, self._places, self.sharing = np.unique(
            np.concatenate([np.empty(0, int), *listed]), return_inverse=True, return_counts=True
        )
        self.fixed = Fixed(nodes, frozenset(conditions.keys() - partial), frozenset(partial))
        self._is_steady = not any(datum.changes for datum in self.data.values())
        self._last: tuple[float, Array] | None = None

    def values(self, time: float) -> Array:
        """The value at each of `fixed.nodes`: the same array as long as it does not change."""
        if self._last is None or not (self._is_steady or self._last[0] == time):
            listed = [
                np.broadcast_to(self.data[face](time), mask.shape)[mask]
                for face, mask in self.masks.items()
            ]
            sums = np.bincount(self._places, np.concatenate([np.empty(0), *listed]))
            self._last = time, sums / self.sharing
        return self._last[1]
