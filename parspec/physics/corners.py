"""Parts the cells that touch only at a corner, or in 3D only along an edge.

Between two such cells of conductivity K, beside cells of a lesser k, the true conductance is
√(K k), as Keller's and Dykhne's result for a checkerboard shows. Their shared node would give
about K / 3 instead, at any degree. So the grid lines that end in that node get the part
3 √(k / K) of their conductance. What they lose goes to the next lines of the same element, and so
a uniform flow along them stays exact.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import combinations_with_replacement, permutations

import numpy as np

from parspec.arrays import AXES, Array, Value
from parspec.case.schema import Tensor
from parspec.formulas.expression import ZERO, Formula, plus, times
from parspec.grid.grid import Grid
from parspec.grid.lines import InPlace
from parspec.grid.pointwise import is_zero, summed
from parspec.physics.coefficient import tabulated

#: K over the conductance of a shared node: each cell has two lines of K / 3, and both are passed.
_NODE_RESISTANCE = 3.0


def may_have_corners(grid: Grid, formulas: Iterable[Formula]) -> bool:
    """Whether they can jump along two axes, at places that do not move."""
    variables = frozenset[str]().union(*(formula.variables for formula in formulas))
    cut = [a for a, axis in enumerate(grid.axes) if axis.elements > 1 and AXES[a] in variables]
    return len(cut) > 1 and "t" not in variables


def _contacts(grid: Grid, conductivity: Array) -> Array:
    """For each copy of a node, the part of its conductance that it keeps."""
    corners = np.broadcast_to(sum(map(grid.at_element_ends, range(grid.dimension))) > 1, grid.shape)

    def around(field: Array, a: int) -> list[Array]:
        """The values in each cell round a node. Bit b of its place says that it lies across b."""
        if a < 0:
            return [field[corners]]
        other = np.where(grid.place_in_element(a) == 0, *grid.gather_scatter.sides(a, field))
        return around(field, a - 1) + around(other, a - 1)

    cells = around(conductivity, grid.dimension - 1)
    # The least conductivity on the best way from face to face, between the own cell and each other.
    ways = [cells[0], *(np.zeros_like(own) for own in cells[1:])]
    for _ in cells:
        for s in range(1, len(cells)):
            best = np.max([ways[s ^ (1 << b)] for b in range(grid.dimension)], axis=0)
            ways[s] = np.minimum(cells[s], best)
    ratios = [way / np.minimum(cells[0], cell) for way, cell in zip(ways, cells, strict=True)]
    parts = np.ones(grid.shape)
    parts[corners] = np.fmin(_NODE_RESISTANCE * np.sqrt(np.fmin.reduce(ratios)), 1)
    return parts


def _along_lines(grid: Grid, a: int, change: Callable[[Array], None], field: Array) -> Array:
    """`change` gets the lines along an axis, indexed [before, element, node, after]."""

    def transform(lines: Array) -> None:
        change(lines.reshape(len(lines), -1, grid.axes[a].block, lines.shape[-1]))

    return grid.apply(a, InPlace(transform, flops=0), np.ascontiguousarray(field, float))


def _least(lines: Array) -> None:
    lines[...] = lines.min(axis=2, keepdims=True)


def line_weights(grid: Grid, conductivity: Value) -> list[Array] | None:
    """For each axis, the factor of the conductivity along it. None if no cells touch so."""
    contacts = _contacts(grid, grid.without_holes(np.zeros(grid.shape) + conductivity))
    if not grid.largest(-contacts) > -1:
        return None
    axes = range(grid.dimension)
    kept = [_along_lines(grid, a, _least, contacts) for a in axes]
    # A line that has lost every link with the inside of its element goes too.
    cut_off = np.zeros(grid.shape, bool)
    for a in axes:
        cut_off |= grid.at_element_ends(a)
    for a in [*axes] * grid.dimension:
        cut_off &= (_along_lines(grid, a, _least, cut_off) > 0) | (kept[a] == 0)
    kept = [own * ~cut_off for own in kept]
    lost = [1 - own for own in kept]
    for a, b in permutations(axes, 2):
        share = grid.axes[b].weights[0] / grid.axes[b].weights[1]

        def move_inwards(lines: Array, share: float = share) -> None:
            for end, inner in ((0, 1), (-1, -2)):
                lines[:, :, inner] += share * lines[:, :, end]
                lines[:, :, end] = 0

        lost[a] = _along_lines(grid, b, move_inwards, lost[a])
    return [own + gained for own, gained in zip(kept, lost, strict=True)]


def scaling(grid: Grid, factors: Sequence[Value]) -> list[list[Value]]:
    """S = G diag(factors) G⁻¹, which multiplies the part of a vector along each grid line."""
    axes = range(grid.dimension)
    if all(factor is factors[0] for factor in factors):
        return [[factors[0] if c == d else 0.0 for d in axes] for c in axes]

    def entry(c: int, d: int) -> Value:
        terms = [(grid.tangent(a)[c], grid.box_slope(a, d), factors[a]) for a in axes]
        return summed([term for term in terms if not any(map(is_zero, term))])

    return [[entry(c, d) for d in axes] for c in axes]


def weighted(grid: Grid, tensor: Tensor, weights: Sequence[Array], resists: bool = False) -> Tensor:
    """S λ Sᵀ for the roots of the weights, which keeps it symmetric and positive. If it `resists`,
    it is the inverse of a conductivity, and takes Sᵀ in the place of S.
    """
    rows, axes = scaling(grid, list(map(np.sqrt, weights))), range(grid.dimension)
    whole = tensor | {(d, c): entry for (c, d), entry in tensor.items()}

    def part(a: int, b: int, c: int, d: int) -> Formula:
        factors = (rows[c][a], rows[d][b]) if resists else (rows[a][c], rows[b][d])
        if any(map(is_zero, factors)):
            return ZERO
        return times(whole[c, d], tabulated(grid, "corners", factors[0] * factors[1]))

    found = {
        (a, b): plus(*(part(a, b, c, d) for c, d in whole))
        for a, b in combinations_with_replacement(axes, 2)
    }
    return {(a, b): entry for (a, b), entry in found.items() if a == b or not entry.is_zero}
