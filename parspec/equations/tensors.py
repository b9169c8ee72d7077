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


def conducting(s: Symbols) -> Matrix:
    """S, which keeps the part of a vector along the grid lines on which fluid can move."""
    conducts = s.physics.darcy.rock.conducts or [1.0] * len(s.axes)
    if holes := s.grid.holes:
        masked = {id(own): own * holes.mask for own in conducts}
        conducts = [masked[id(own)] for own in conducts]
    rows = [s.vector(row) for row in scaling(s.grid, conducts)]
    return rows + [[ZERO, ZERO, s.constant(conducts[0])]] * bool(s.third)
