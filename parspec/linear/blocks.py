"""Small sparse systems, one at each node or mode, whose entries are whole arrays."""

from collections.abc import Iterable, Mapping
from functools import lru_cache, reduce

import numpy as np

from parspec.arrays import Array, Value
from parspec.grid.pointwise import extremes

#: By row and column. What is absent is zero.
Entries = Mapping[tuple[int, int], Value]


def eliminated(entries: Entries, count: int) -> dict[tuple[int, int], Value]:
    """The LU factors, without exchanging rows. The diagonal holds the reciprocals of the pivots.

    A pivot of zero, as the constant has where nothing fixes a field, gives zero instead.
    """
    factors = dict(entries)
    for k in range(count):
        pivot = np.asarray(factors[k, k])
        if extremes([(pivot,)])[0] > 0:
            factors[k, k] = 1 / pivot
        else:
            factors[k, k] = np.divide(1, pivot, out=np.zeros(pivot.shape), where=pivot != 0)
        for i in (i for i in range(k + 1, count) if (i, k) in factors):
            factors[i, k] = factors[i, k] * factors[k, k]
            for j in (j for j in range(k + 1, count) if (k, j) in factors):
                factors[i, j] = factors.get((i, j), 0.0) - factors[i, k] * factors[k, j]
    return dict(sorted(factors.items()))


def substitute(factors: dict[tuple[int, int], Value], fields: list[Array]) -> None:
    """Replace the right-hand sides by the solution."""
    for (i, j), factor in factors.items():
        if j < i:
            fields[i] -= factor * fields[j]
    for i, j in reversed(factors):
        if j > i:
            fields[i] -= factors[i, j] * fields[j]
        elif j == i:
            fields[i] *= factors[i, i]


def symmetric_inverse(entries: Entries, count: int) -> dict[tuple[int, int], Value]:
    """By cofactors, for 2 or 3 rows. Both matrices are given by their upper halves."""

    def at(a: int, b: int) -> Value:
        return entries.get((min(a % count, b % count), max(a % count, b % count)), 0.0)

    def cofactor(a: int, b: int) -> Value:
        if count == 2:
            return at(a + 1, b + 1) if a == b else -at(a, b)
        return at(a + 1, b + 1) * at(a + 2, b + 2) - at(a + 1, b + 2) * at(a + 2, b + 1)

    cofactors = {(a, b): cofactor(a, b) for a in range(count) for b in range(a, count)}
    factor = np.divide(1, sum(at(0, b) * cofactors[0, b] for b in range(count)))
    return {place: value * factor for place, value in cofactors.items()}


def least_eigenvalue(entries: Entries, count: int) -> Value:
    """Of a symmetric matrix that is given by its upper half."""
    if len(entries) == count:
        return reduce(np.minimum, entries.values())
    if count == 2:
        first, second = entries[0, 0], entries[1, 1]
        return (first + second) / 2 - np.hypot((first - second) / 2, entries.get((0, 1), 0.0))
    whole = {**entries, **{(b, a): value for (a, b), value in entries.items()}}
    return eigenvalues(whole, list(range(count))).real.min(axis=-1)


def eigenvalues(entries: Entries, group: list[int]) -> Array:
    """Those of the block of some rows at each node, along a new last axis."""
    parts = np.broadcast_arrays(*(entries.get((i, j), 0.0) for i in group for j in group))
    matrices = np.stack(parts, axis=-1).reshape(*parts[0].shape, len(group), len(group))
    if len(group) == 1:
        return matrices[..., 0]
    return np.linalg.eigvals(np.where(np.isfinite(matrices), matrices, 0))


def coupled_groups(count: int, pairs: Iterable[tuple[int, int]]) -> list[list[int]]:
    """The sets of rows that depend on one another, where (i, j) says that i depends on j.

    Each comes after those that it depends on, and otherwise in the order of the rows.
    """
    return _coupled_groups(count, tuple(pairs))


@lru_cache(maxsize=32)
def _coupled_groups(count: int, pairs: tuple[tuple[int, int], ...]) -> list[list[int]]:
    needs = [{i} for i in range(count)]
    for i, j in pairs:
        needs[i].add(j)
    for k in range(count):  # Warshall's closure
        needs = [own | needs[k] if k in own else own for own in needs]
    groups: list[list[int]] = []
    done: set[int] = set()
    while len(done) < count:
        first = next(
            i for i in range(count) if i not in done and all(i in needs[j] for j in needs[i] - done)
        )
        groups.append(sorted(needs[first] - done))
        done |= needs[first]
    return groups
