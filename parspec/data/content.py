"""What a data file holds, and what the case says about it."""

import importlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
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
    #: What a missing value becomes. With None, it is refused.
    fill: float | None = None
    #: In capitals, the datasets that the case's other fields take from any file.
    others: frozenset[str] = frozenset()
    #: How its dates are written, if that cannot be told from them.
    date_format: str = ""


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
    #: The name of its format.
    kind: str = ""
    #: How the values are indexed, if not by the variables in reverse.
    order: str = ""
    #: The variable whose coordinates are depths with their sign turned, if there is one.
    depth: str = ""
    #: By variable: the faces of its cells, in rising order; and the unit that the file names.
    faces: dict[str, Array] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    #: How the file itself places the same values, where parspec once took them as a bare array.
    #: A case that places them by hand keeps that reading.
    own: "Content | None" = None
    #: The number of values that are missing, the flat index of the first, and the others' range.
    missing: int = 0
    first_missing: int = 0
    extremes: tuple[float, float] = (math.nan, math.nan)
    #: What to say if they are needed, where the file's lines tell more than an index.
    complaint: str = ""
    #: Whether its times are seconds since 1970; and if they are of UTC, the offset of its own zone.
    is_dated: bool = False
    zone: float | None = None
    #: The date from which its times count in their unit, in the same terms.
    since: float | None = None
    #: If it takes anything from other files: writes one file that holds it all.
    write_copy: Callable[[Path], None] | None = None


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


def differ(counts: Iterable[int], others: Iterable[int]) -> bool:
    """An axis with one value does not count."""
    return [n for n in counts if n > 1] != [n for n in others if n > 1]


def require_count(values: Array, counts: tuple[int, ...]) -> None:
    if values.size != np.prod(counts):
        raise InputError(f"it has {values.size} values, but {' x '.join(map(str, counts))} cells")


MAX_DATA_BYTES = 2**31


def require_room(shape: Iterable[float]) -> None:
    """Before so many values are read. A small file may describe any number of them."""
    if not 8 * math.prod(map(float, shape)) <= MAX_DATA_BYTES:
        raise InputError("its values take more than the 2 GiB that a data file may have")


def library(name: str, kind: str) -> ModuleType:
    """The reader of a format, which is loaded only for a file of that `kind`."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f"{kind} needs the package {name}, which cannot be loaded ({error}). Run "
            f"scripts/setup in the parspec checkout, or: pip install {name}"
        ) from None


#: What geostatistics writes for a missing value. GSLIB also takes all from −1e21 down as missing.
GSLIB_MARKERS = (-999, -99999)
#: With those of well logs and maps. Any number above the second is one too.
MARKERS, HUGE = (*GSLIB_MARKERS, -999.25, -9999, -9966699, -32768), 1e30
