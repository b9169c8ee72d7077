"""The friction that lets a viscous flow have an infinite pressure at a re-entrant corner.

At a distance r from such a corner, the true pressure goes as r^(λ−1) with λ < 1, and so its
gradient has no finite energy. With a uniform mobility, Darcy's solve would converge to a smoother
flow that leaks through the corner. A mobility that falls as r² admits the true one, as in the
weighted regularisation of Costabel and Dauge (2002). The friction cancels in the fixed point, so
it does no harm where the flow turns out to be smooth.
"""

from itertools import combinations

import numpy as np

from parspec.arrays import Array, Value
from parspec.case.bending import Bent
from parspec.grid.axis import Axis
from parspec.grid.grid import Grid
from parspec.grid.lines import InPlace
from parspec.physics.dirichlet import Dirichlet
from parspec.physics.viscous_walls import ViscousWalls

#: The friction over viscosity / r². More of it gains little accuracy, and takes more sweeps.
_STRENGTH = 4.0
#: A relative jump below this is a rounding error, or that of a map's metric.
_SMOOTH = 1e-3


def corner_friction(
    grid: Grid, viscosity: float, resistance: Value, pressure: Dirichlet, walls: ViscousWalls
) -> Value:
    """`resistance` is infinite in rock without flow. Without such corners, the result is 0."""
    squares = [_squared_distance(grid, _corners(grid, resistance, walls))]
    for face in sorted(pressure.fixed.partial_faces):  # the rim of an open patch
        sides = np.zeros((2, *grid.shape), bool)
        grid.add_on(face, pressure.masks[face], sides[0])
        grid.add_on(face, ~pressure.given[face], sides[1])
        squares.append(np.maximum(*(_squared_distance(grid, side) for side in sides)))
    nearest = np.min(squares, axis=0)
    if not grid.largest(float(np.isfinite(nearest).any())):
        return 0.0
    gaps = (grid.spread(a, axis.spacing) * _stretch(grid, a) for a, axis in enumerate(grid.axes))
    return _STRENGTH * viscosity / (nearest + np.min(np.broadcast_arrays(*gaps), axis=0) ** 2)


def _corners(grid: Grid, resistance: Value, walls: ViscousWalls) -> Array:
    """The corners of elements, in 3D their edges, at which the fluid may turn round an obstacle."""
    axes, found = range(grid.dimension), np.zeros(grid.shape, bool)
    ends = [grid.at_element_ends(a) for a in axes if not grid.axes[a].periodic]

    def jump(a: int, field: Value) -> Array:
        lower, upper = grid.gather_scatter.sides(a, np.zeros(grid.shape) + field)
        return upper - lower

    if grid.gather_scatter and not isinstance(resistance, float):
        level = np.log(np.minimum(resistance, np.finfo(float).max))
        for a, b in combinations(axes, 2):
            found |= abs(jump(a, jump(b, level))) > _SMOOTH
    if holes := grid.domain.holes:
        is_block = np.append(False, [name not in holes.circles for name in holes.names])
        for a, b in combinations(axes, 2):
            found |= (
                jump(a, jump(b, 1.0 * grid.by_element(is_block[grid.domain.hole_numbers]))) != 0
            )
    own = grid.domain.map
    for a in axes if (own.base if isinstance(own, Bent) else own) else ():  # a kink of the map
        line = np.array(np.broadcast_arrays(*grid.tangent(a), found)[:-1])
        turns = (abs(jump(a, part)) for part in line / np.linalg.norm(line, axis=0))
        found |= sum(turns) > _SMOOTH
    for face in walls.slanted:
        grid.add_on(face, True, found)
    return found & (sum(ends) > 1)


def _stretch(grid: Grid, a: int) -> float:
    return grid.sides[a] / grid.axes[a].length


def _squared_distance(grid: Grid, chosen: Array) -> Array:
    """From the nearest chosen node, axis by axis. It is infinite if there is none."""
    squares = np.where(chosen, 0.0, np.inf)
    for a, axis in enumerate(grid.axes if grid.largest(float(chosen.any())) else ()):

        def nearest(lines: Array, axis: Axis = axis, stretch: float = _stretch(grid, a)) -> None:
            before = lines.copy()
            for node in np.flatnonzero(np.isfinite(before).any(axis=(0, 2))):
                way = abs(axis.nodes - axis.nodes[node])
                way = np.minimum(way, axis.length - way) if axis.periodic else way
                np.minimum(lines, before[:, node, None] + (stretch * way[:, None]) ** 2, out=lines)

        squares = grid.apply(a, InPlace(nearest, flops=0), squares)
    return squares
