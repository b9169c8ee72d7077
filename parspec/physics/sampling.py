"""A case's formulas, evaluated at this rank's nodes."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from parspec.case.expression import SCALARS, Array, Formula, Value
from parspec.case.schema import Face
from parspec.grid.grid import Grid
from parspec.linear.operator import Fixed
from parspec.parallel.collective import agreed, total

#: A key is a kind and indices, such as ("diffusion", 0, 1). One that ends in a face lives there.
Key: TypeAlias = tuple[Any, ...]
Coefficients: TypeAlias = dict[Key, Value]


def face_of(key: Key) -> Face | None:
    return key[-1] if isinstance(key[-1], Face) else None


class Sampler:
    """Evaluates a set of formulas, each only when what it depends on has changed."""

    def __init__(self, grid: Grid, formulas: Mapping[Key, Formula], scalars: list[str]) -> None:
        self._grid, self._scalars = grid, scalars
        self.variables = {key: formula.variables for key, formula in formulas.items()}
        self._settled: Coefficients = {}
        self._changing: dict[Key, Formula] = {}
        for key, formula in formulas.items():
            face = face_of(key)
            bound = formula.bind(grid.face_variables(face) if face else grid.variables)
            if bound.variables:
                self._changing[key] = bound
            else:
                self._settled[key] = self._spread(key, bound.value)
        self._uniform = [key for key, names in self.variables.items() if names == {"t"}]
        self._agree(self._settled, [key for key, names in self.variables.items() if not names])
        #: The keys whose values depend on time or on the scalars.
        self.changing = list(self._changing)
        self.is_nonlinear = any(names & SCALARS for names in self.variables.values())

    def __call__(self, time: float, scalars: Array | None = None) -> Coefficients:
        """Without `scalars`, the formulas that need them are left out."""
        values = dict(self._settled)
        fields = dict(zip(self._scalars, () if scalars is None else scalars, strict=False))
        for key, formula in self._changing.items():
            if scalars is None and formula.variables & SCALARS:
                continue
            face = face_of(key)
            local = {name: self._grid.on(face, f) for name, f in fields.items()} if face else fields
            value = self._spread(key, formula(local | {"t": time}))
            # The formula "T" gives the field itself, which a solve is about to change.
            is_view = isinstance(value, np.ndarray) and value.base is not None
            values[key] = np.array(value) if is_view else value
        self._agree(values, self._uniform)
        return values

    def _agree(self, values: Coefficients, keys: list[Key]) -> None:
        """Uniform values choose methods and decide what is rebuilt, so all ranks need the same."""
        if keys:
            values |= agreed(self._grid.comm, {key: values[key] for key in keys})

    def _spread(self, key: Key, value: Value) -> Value:
        """A Python function may return one number on some ranks only. All must take one path."""
        if isinstance(value, float) and self.variables[key] - {"t"}:
            return np.full([1] * self._grid.dimension, value)
        return value


def nodal(grid: Grid, formula: Formula, time: float) -> Array:
    """A formula of position and time, as a whole field."""
    field = np.empty(grid.shape)
    field[...] = formula(grid.variables | {"t": time})
    return field


class Prescribed:
    """The values of one field on its Dirichlet faces. Where faces meet, it takes their mean."""

    def __init__(self, grid: Grid, data: dict[Face, Formula], where: dict[Face, Formula]) -> None:
        self._grid = grid
        self.sampler = Sampler(grid, {("value", face): datum for face, datum in data.items()}, [])
        numbers = np.arange(grid.size).reshape(grid.shape)
        #: For each face, which of its nodes it fixes.
        self.masks: dict[Face, Array] = {}
        partial: set[Face] = set()
        #: The faces whose `where` holds at no node, or is undefined at one.
        self.useless: list[Face] = []
        for face in data:
            inside = where[face](grid.face_variables(face)) if face in where else 1.0
            self.masks[face] = np.broadcast_to(inside, grid.on(face, numbers).shape) != 0
            if face in where:
                counts = [self.masks[face].sum(), (~self.masks[face]).sum(), np.isnan(inside).sum()]
                held, free, undefined = total(grid.comm, counts)
                partial |= {face} if free else set()
                self.useless += [face] if undefined or not held else []
        listed = [grid.on(face, numbers)[mask] for face, mask in self.masks.items()]
        nodes, self._places, self.sharing = np.unique(
            np.concatenate([np.empty(0, int), *listed]), return_inverse=True, return_counts=True
        )
        self.fixed = Fixed(nodes, frozenset(data.keys() - partial), frozenset(partial))
        self._is_steady = not any("t" in datum.variables for datum in data.values())
        self._last: tuple[float, Array] | None = None

    def values(self, time: float) -> Array:
        """The value at each of `fixed.nodes`: the same array as long as it does not change."""
        if self._last is None or not (self._is_steady or self._last[0] == time):
            sampled = self.sampler(time)
            listed = [
                np.broadcast_to(sampled["value", face], mask.shape)[mask]
                for face, mask in self.masks.items()
            ]
            sums = np.bincount(self._places, np.concatenate([np.empty(0), *listed]))
            self._last = time, sums / self.sharing
        return self._last[1]
