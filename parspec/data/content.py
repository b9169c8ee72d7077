"""What a data file holds, and what the case says about it."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.data.stored import Values
from parspec.errors import InputError, suggestion


class Hints(NamedTuple):
    """The keys of [fields.NAME] that reading needs."""

    name: str
    axes: str
    dataset: str = ""
    #: The counts along x, y (and z).
    shape: tuple[int, ...] = ()
    #: Whether the case says how an array is laid out, so that there is no need to doubt it.
    is_described: bool = False


@dataclass
class Content:
    #: An array, a stream of numbers, or with `variables` an array indexed by those in reverse.
    values: Values
    #: The variables that the file names, with their coordinates. Some may have none.
    variables: dict[str, Array | None] = field(default_factory=dict)
    #: What the format implies: whether the values belong to cells, the axes that run downwards,
    #: and the stretch of each axis that the cells cover.
    cells: bool | None = None
    flipped: str = ""
    extents: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    #: The flat index of the first value that is not finite, if there is one.
    missing: int | None = None


def chosen(names: list[str], hints: Hints) -> str:
    """The dataset, column or keyword that holds the field."""
    wanted = hints.dataset or (names[0] if len(names) == 1 else hints.name)
    matches = [n for n in names if n == wanted] or [n for n in names if n.lower() == wanted.lower()]
    if not matches:
        raise InputError(f"it has no '{wanted}'; set the key dataset. {suggestion(wanted, names)}")
    if len(matches) > 1:
        raise InputError(f"it has '{wanted}' more than once")
    return matches[0]


def refuse_dataset(hints: Hints, kind: str) -> None:
    if hints.dataset:
        raise InputError(f"{kind} has one array, so leave out the key dataset")


def require_count(values: Array, counts: tuple[int, ...]) -> None:
    if values.size != np.prod(counts):
        raise InputError(f"it has {values.size} values, but {' x '.join(map(str, counts))} cells")


MAX_DATA_BYTES = 2**31

#: What geostatistics writes for a missing value. GSLIB also takes all from −1e21 down as missing.
GSLIB_MARKERS = (-999, -99999)
#: With those of well logs and maps. Any number above the second is one too.
MARKERS, HUGE = (*GSLIB_MARKERS, -999.25, -9999, -9966699, -32768), 1e30
