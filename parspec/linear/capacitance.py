"""The exact inverse of an operator with uniform coefficients in a box with holes.

It is the capacitance matrix method (Buzbee, Dorr, George and Golub, 1971). With G for the inverse
in the whole box, the solution is  G (load + g),  for the sources g on the holes' walls with which
the true equations R hold there:

    (R G) g = load − R G load

So it takes two solves in the box. R G comes from the modes of the axes, at the cost of a few more.
Where G needs a load of mean 0, that is one more equation, and a constant is one more unknown.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from parspec.arrays import INDICES, Array, Value
from parspec.case.domain import Domain, Face
from parspec.grid.axis import Axis, Ends
from parspec.grid.fusion import flush
from parspec.grid.grid import Grid
from parspec.grid.lines import along
from parspec.grid.pointwise import Term, combine
from parspec.linear.operator import Change, Fixed, Operator
from parspec.linear.separable import Plan, SeparableInverse, Sums, ends_of
from parspec.parallel.collective import total

#: With more nodes on the walls, or along an axis, the matrix takes too long to make.
_MOST_WALL_NODES, _MOST_AXIS_NODES = 4000, 2100
#: An approximate operator has one of so many masses in each octave, so that few matrices are made.
_RUNGS = 3
#: Automatic steps move to and fro between a few of those.
_KEPT = 4


def is_affordable(domain: Domain) -> bool:
    """For a domain with holes."""
    count = sum(
        int(domain.bounded_by(face).sum()) * math.prod(domain.degrees) // domain.degrees[face.axis]
        for face in domain.faces
        if face.hole
    )
    return count <= _MOST_WALL_NODES and max(domain.nodes) <= _MOST_AXIS_NODES


def rung_below(value: float) -> float:
    fraction, exponent = math.frexp(value)
    return math.ldexp(math.floor(2 * _RUNGS * fraction) / (2 * _RUNGS), exponent)


class _Equation(NamedTuple):
    """Divided by the diffusion along x."""

    mass: float
    diffusion: tuple[float, ...]
    transfer: tuple[tuple[Face, float], ...]
    ends: tuple[Ends, ...]
    fixed: Fixed


class _Walls(NamedTuple):
    """The equations at the nodes on the holes' walls, as far as this rank has a part in them."""

    #: The entries of R.
    rows: Array
    columns: Array
    entries: Array
    #: The copies whose load an equation has, with their equations and weights.
    loads: tuple[Array, Array, Array]
    #: The copies that take g, and their rows of the inverse, over their weights.
    targets: Array
    inverse: Array
    #: If G needs a load of mean 0, the row that gives the constant. It is 0 where that is free.
    level: Array | None


class HoledInverse:
    """The fixed nodes of its input are not read, and those of its output become zero."""

    name = "a capacitance matrix"

    def __init__(self, grid: Grid) -> None:
        assert grid.holes
        self._grid, self._holes, self._box = grid, grid.holes, SeparableInverse(grid, 1)
        self._walls_of = lru_cache(_KEPT)(partial(_walls_of, grid))

    def update(self, operator: Operator, plan: Plan, change: Change) -> None:
        self._box.update(operator, plan, change)
        row, self._is_singular = operator.rows[0], operator.is_singular
        self._unit = unit = float(row.diffusion[0][0])

        def ratio(value: Value) -> float:
            """Rounded, so that a common factor never asks for a new matrix."""
            return float(f"{value / unit:.14g}")

        self._fixed, along = row.fixed, row.diffusion[0]
        self._walls = self._walls_of(
            _Equation(
                ratio(row.mass + row.reaction.get(0, 0.0)),
                tuple(map(ratio, along)),
                tuple((face, ratio(own)) for face, own in row.transfer.items()),
                tuple(ends_of(self._grid, row, float(c), a) for a, c in enumerate(along)),
                row.fixed,
            )
        )

    def apply(self, loads: Sums, out: Array, adjoint_along: int | None) -> None:
        grid, walls, count = self._grid, self._walls, self._walls.inverse.shape[1]
        assert adjoint_along is None
        with grid.scratch() as (load,):
            self._fixed.put(self._holes.clear(combine(load, loads[0])), 0.0)
            net = 0.0 if walls.level is None else grid.integral(load)
            balanced: list[Term] = [(load,), (-net / grid.box_volume,)]
            self._box.apply([balanced[: 1 + bool(net)]], out, None)
            flush()
            found = self._unit * walls.entries * out.take(walls.columns)
            nodes, rows, weights = walls.loads
            misses = np.bincount(rows, weights * load.take(nodes), count)
            misses = total(grid.comm, misses - np.bincount(walls.rows, found, count))
            misses[-1] -= net
            load.ravel()[walls.targets] += walls.inverse @ misses
            self._box.apply([[(load,)]], out, None)
        flush()
        if walls.level is not None:
            out += -grid.mean(out[0]) if self._is_singular else walls.level @ misses / self._unit
        self._fixed.put(self._holes.fill_inner(out)[0], 0.0)


def _walls_of(grid: Grid, equation: _Equation) -> _Walls:
    indices, local, weights, is_fixed, offset = _wall_copies(grid, equation)
    lower = [
        i - ((i % axis.block == 0) & (i > 0)) for i, axis in zip(indices, grid.axes, strict=True)
    ]
    nodes = np.ravel_multi_index(lower, grid.domain.nodes)
    _, first, rows = np.unique(nodes, return_index=True, return_inverse=True)
    # A fixed node's equation is its value, from one copy. Any other's is the sum of weak forms.
    weights, count = weights * ~is_fixed, len(first)
    local = weights * local + is_fixed * np.isin(np.arange(len(rows)), first)
    matrix = np.zeros((count, count))
    green = _Green(grid, equation, [own[first] for own in lower])
    for copies, block in green.rows(indices, local, weights):
        np.add.at(matrix, rows[copies], block)
    if is_floating := not (equation.mass or any(map(any, equation.ends))):
        of_constant = np.bincount(rows, local)
        matrix = np.block(
            [[matrix, np.c_[of_constant + (not of_constant.any())]], [np.ones(count), 0]]
        )
    sizes = 1 / np.abs(matrix[:, :count]).max(axis=1)
    inverse = np.linalg.inv(sizes[:, None] * matrix) * sizes

    def flat(places: Sequence[Array]) -> Array:
        return np.ravel_multi_index(places[::-1], grid.global_shape) - offset

    def is_here(flats: Array) -> Array:
        return (flats >= 0) & (flats < grid.size)

    own = flat(indices)
    parts = [(rows, own, local)]
    for a, axis in enumerate(grid.axes):
        lines, entries = _stiffness_rows(axis, indices[a])
        places = [lines if b == a else i[:, None] for b, i in enumerate(indices)]
        entries *= equation.diffusion[a] * weights[:, None]
        parts.append((np.repeat(rows, axis.block), flat(places).ravel(), entries.ravel()))
    every_row, columns, entries = map(np.concatenate, zip(*parts, strict=True))
    kept, loaded, takes = is_here(columns) & (entries != 0), is_here(own), is_here(own[first])
    targets = own[first[takes]]
    return _Walls(
        every_row[kept],
        columns[kept],
        entries[kept],
        (own[loaded], rows[loaded], weights[loaded]),
        targets,
        inverse[:count][takes] / grid.weights.take(targets)[:, None],
        inverse[-1] if is_floating else None,
    )


def _wall_copies(grid: Grid, equation: _Equation) -> tuple[list[Array], Array, Array, Array, int]:
    """Of all ranks' copies in the domain: their indices by axis, the terms that couple no nodes,
    their weights, and whether they are fixed. Also the flat index of this rank's first node.
    """
    assert grid.holes
    local, is_fixed, is_left_out = np.zeros((3, *grid.shape))
    for face, transfer in equation.transfer:
        grid.add_flux(face, transfer, local)
    equation.fixed.put(is_fixed, 1.0)
    for face in (face for face in equation.fixed.faces if not face.hole):  # G fixes those
        is_left_out += grid.variables[INDICES[face.axis]] == face.side * (
            grid.axes[face.axis].size - 1
        )
    is_wanted = grid.holes.is_kept & (is_left_out == 0)
    own, offset = grid.holes.rim[is_wanted.take(grid.holes.rim)], grid.planes.start * local[0].size
    parts = own + offset, local.take(own), grid.weights.take(own), is_fixed.take(own) > 0
    flats, local, weights, is_fixed = map(
        np.concatenate, zip(*grid.comm.allgather(parts), strict=True)
    )
    indices = list(np.unravel_index(flats, grid.global_shape))[::-1]
    return indices, local + equation.mass, weights, is_fixed, offset


def _stiffness_rows(axis: Axis, nodes: Array) -> tuple[Array, Array]:
    """Of W⁻¹ Dᵀ W D within each node's element: the columns, and the entries."""
    units = np.tile(np.eye(axis.block), (axis.elements, 1))
    table = along(axis.adjoint, along(axis.derivative, units))
    return (nodes - nodes % axis.block)[:, None] + np.arange(axis.block), table[nodes]


class _Green:
    """G = V (mass + Σ_a λ_a μ_a)⁻¹ Vᵀ,  between nodes that lie on a few planes."""

    def __init__(self, grid: Grid, equation: _Equation, sources: list[Array]) -> None:
        self._grid, self._diffusion, self._count = grid, equation.diffusion, len(sources[0])
        self._modes = [
            axis.modes(ends) for axis, ends in zip(grid.axes, equation.ends, strict=True)
        ]
        parts = (
            c * own.eigenvalues for c, own in zip(equation.diffusion, self._modes, strict=True)
        )
        values = equation.mass + reduce(np.add.outer, parts)
        self._inverses = np.divide(1, values, out=np.zeros(values.shape), where=values != 0)
        self._sources = [self._hull(sources, own) for own in self._groups(sources, True)]

    def _groups(self, indices: list[Array], by_plane: bool) -> list[Array]:
        """The nodes on the walls across each axis, or on each of their planes."""
        domain, keys = self._grid.domain, np.zeros(len(indices[0]), int)
        for k, face in enumerate(face for face in domain.faces if face.hole):
            place = (indices[face.axis] + 1) // self._grid.axes[face.axis].block
            is_on = (place == domain.layer(face) + face.side) & np.isin(
                indices[face.axis] % self._grid.axes[face.axis].block,
                (0, self._grid.axes[face.axis].block - 1),
            )
            keys[is_on] = k if by_plane else face.axis
        return [np.flatnonzero(keys == key) for key in np.unique(keys)]

    def _hull(
        self, indices: list[Array], chosen: Array
    ) -> tuple[Array, tuple[Array, ...], list[Array], list[Array]]:
        """Some nodes, their places in the tensor grid that holds them, and along each axis of that
        the rows of V and of the stiffness times V.
        """
        places, values, stiff = [], [], []
        for axis, modes, own in zip(self._grid.axes, self._modes, indices, strict=True):
            nodes, where = np.unique(own[chosen], return_inverse=True)
            units = np.equal.outer(np.arange(axis.size), nodes) / axis.weights[nodes]
            places.append(where)
            values.append(along(modes.forward, units).T)
            stiff.append(along(modes.forward, along(axis.adjoint, along(axis.derivative, units))).T)
        return chosen, tuple(places), values, stiff

    def rows(
        self, indices: list[Array], local: Array, weights: Array
    ) -> Iterator[tuple[Array, Array]]:
        """For groups of copies: the rows of  (local + weights · Σ_a λ_a K_a) G."""
        for group in self._groups(indices, False):
            _, places, values, stiff = self._hull(indices, group)
            terms = [(local[group], values)]
            for a, c in enumerate(self._diffusion if weights[group].any() else ()):
                terms.append((c * weights[group], [*values[:a], stiff[a], *values[a + 1 :]]))
            block = np.zeros((len(group), self._count))
            for (columns, spots, right, _), (factors, left) in product(self._sources, terms):
                between = self._between(left, right)[places]
                block[:, columns] += factors[:, None] * between[(slice(None), *spots)]
            yield group, block

    def _between(self, left: list[Array], right: list[Array]) -> Array:
        """Indexed by the rows of each of `left`, and then of each of `right`."""
        found, count = self._inverses, len(left)
        order = sorted(range(count), key=lambda a: len(left[a]) * len(right[a]))
        found = found.transpose(order)
        for a in order:  # each turns the first index into two last ones
            lines = found.reshape(len(found), -1).T
            if len(right[a]) <= len(lines):
                pairs = lines @ (left[a][:, None] * right[a]).reshape(-1, len(found)).T
            else:
                pairs = (lines[:, None] * left[a]) @ right[a].T
            found = pairs.reshape(*found.shape[1:], len(left[a]), len(right[a]))
        places = 2 * np.argsort(order)
        return found.transpose([*places, *places + 1])
