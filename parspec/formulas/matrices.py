"""The inverse of a small matrix of formulas."""

from parspec.formulas.expression import ZERO, Formula


def inverse(matrix: list[list[Formula]]) -> list[list[Formula]]:
    """By Gauss-Jordan elimination, in which a positive matrix needs no exchange of rows."""
    rows, axes = [row.copy() for row in matrix], range(len(matrix))
    for k in axes:
        pivot = 1 / rows[k][k]
        rows[k] = [pivot if b == k else rows[k][b] * pivot for b in axes]
        for a in (a for a in axes if a != k):
            factor, rows[a][k] = rows[a][k], ZERO
            rows[a] = [own - factor * other for own, other in zip(rows[a], rows[k], strict=True)]
    return rows
