"""Small matrices of formulas."""

from parspec.case.schema import Tensor
from parspec.equations.symbols import Symbols, Vector, dot
from parspec.formulas.expression import ZERO
from parspec.physics.corners import scaling

Matrix = list[Vector]


def whole(tensor: Tensor, dimension: int) -> Matrix:
    """From the upper half of a symmetric one."""
    axes = range(dimension)
    return [[tensor.get((min(a, b), max(a, b)), ZERO) for b in axes] for a in axes]


def product(matrix: Matrix, vector: Vector) -> Vector:
    return [dot(row, vector) for row in matrix]


def transposed(matrix: Matrix) -> Matrix:
    return [list(column) for column in zip(*matrix, strict=True)]


def composed(left: Matrix, right: Matrix) -> Matrix:
    return [product(transposed(right), row) for row in left]


def inverse(matrix: Matrix) -> Matrix:
    """By Gauss-Jordan elimination, in which a positive matrix needs no exchange of rows."""
    rows, axes = [row.copy() for row in matrix], range(len(matrix))
    for k in axes:
        pivot = 1 / rows[k][k]
        rows[k] = [pivot if b == k else rows[k][b] * pivot for b in axes]
        for a in (a for a in axes if a != k):
            factor, rows[a][k] = rows[a][k], ZERO
            rows[a] = [own - factor * other for own, other in zip(rows[a], rows[k], strict=True)]
    return rows


def conducting(s: Symbols) -> Matrix:
    """S, which keeps the part of a vector along the grid lines on which fluid can move."""
    conducts = s.physics.darcy.rock.conducts or [1.0] * len(s.axes)
    if holes := s.grid.holes:
        masked = {id(own): own * holes.mask for own in conducts}
        conducts = [masked[id(own)] for own in conducts]
    rows = [s.vector(row) for row in scaling(s.grid, conducts)]
    return rows + [[ZERO, ZERO, s.constant(conducts[0])]] * bool(s.third)
