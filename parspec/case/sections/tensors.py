"""Reads a coefficient that is one formula, one for each axis, or a symmetric matrix."""

from collections.abc import Iterable
from itertools import combinations
from typing import Any

import numpy as np

from parspec.arrays import AXES
from parspec.case.domain import Domain
from parspec.case.reader import Table, sized_list
from parspec.case.schema import Tensor
from parspec.errors import InputError
from parspec.formulas.expression import ONE, Formula


def read_tensor(
    table: Table,
    key: str,
    allowed: Iterable[str],
    default: Any,
    domain: Domain,
    may_be_infinite: bool = False,
) -> Tensor:
    """Entries that are written alike are the same object."""
    axes, known = range(domain.dimension), dict[Any, Formula]()

    def entry(raw: Any) -> Formula:
        if isinstance(raw, list):
            raise InputError(
                f"a matrix is a list of {len(axes)} rows, each a list of {len(axes)} entries"
            )
        if (spelling := id(raw) if callable(raw) else repr(raw)) not in known:
            known[spelling] = table.to_formula(key, raw, allowed, may_be_infinite)
        return known[spelling]

    def convert(raw: Any) -> Tensor:
        rows = (
            sized_list(raw, len(axes), "one for each axis")
            if isinstance(raw, list)
            else [raw] * len(axes)
        )
        if not all(isinstance(row, list) for row in rows):
            return {(a, a): entry(rows[a]) for a in axes}
        matrix = [
            list(map(entry, sized_list(row, len(axes), "as a row of its matrix"))) for row in rows
        ]
        tensor = {(a, a): matrix[a][a] for a in axes}
        for a, b in combinations(axes, 2):
            if not _are_equal(matrix[a][b], matrix[b][a], domain):
                raise InputError(
                    f"must be symmetric, but its entry {AXES[a]}{AXES[b]} is {rows[a][b]} and its "
                    f"entry {AXES[b]}{AXES[a]} is {rows[b][a]}"
                )
            tensor |= {} if matrix[a][b].is_zero else {(a, b): matrix[a][b]}
        return tensor

    return table.read(key, convert, default, {(a, a): ONE for a in axes})


def _are_equal(one: Formula, other: Formula, domain: Domain) -> bool:
    """They may be spelt differently, so they are compared at random points."""
    if one is other:
        return True
    random, shape = np.random.default_rng(0), [7] * domain.dimension
    point: dict[str, Any] = {
        name: random.uniform(size=shape) for name in sorted(one.variables | other.variables)
    }
    for a, ends in enumerate(domain.bounds):
        point[AXES[a]] = np.sort(random.uniform(*ends, 7)).reshape(
            *[1] * (len(shape) - 1 - a), -1, *[1] * a
        )
    point["t"] = random.uniform()
    return bool(np.allclose(one(point), other(point), rtol=1e-12, atol=0, equal_nan=True))
