"""Arrays of data, which are read some planes at a time. A large one stays in its file."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.errors import InputError

#: An array of more values stays in its file, and so many are read at once.
BLOCK_VALUES = 2**18


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_mtime_ns, status.st_size


@dataclass
class InFile:
    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[np.generic]
    #: Reads some planes from the path. It is sent to the other ranks.
    read: Callable[[Path, slice], Array]
    #: What `changes_of` gives, so that only one rank reads it all.
    changes: list[Array] = field(default_factory=list)
    #: Replaces what is missing in the planes that have been read.
    mend: Callable[[Array], Array] = np.asarray

    def __post_init__(self) -> None:
        self.ndim, self.size, self._stamp = (
            len(self.shape),
            math.prod(self.shape),
            _stamp(self.path),
        )

    def __getitem__(self, planes: slice) -> Array:
        if not self.path.exists() or _stamp(self.path) != self._stamp:
            raise InputError(f"{self.path} has changed while it was being used")
        return self.mend(self.read(self.path, planes))


Values = Array | InFile


def is_large(shape: tuple[int, ...]) -> bool:
    return len(shape) > 1 and math.prod(shape) > BLOCK_VALUES


def _thickness(values: Values) -> int:
    return max(BLOCK_VALUES // max(math.prod(values.shape[1:]), 1), 1)


def blocks_of(values: Values) -> Iterator[tuple[int, Array]]:
    """Each with its first index."""
    if not values.ndim:
        values = np.reshape(np.asarray(values), 1)
    for start in range(0, values.shape[0], step := _thickness(values)):
        yield start, np.ascontiguousarray(values[start : start + step], float)


def changes_of(values: Values) -> list[Array]:
    """For each axis, whether any value differs from the next along it."""
    if isinstance(values, InFile) and values.changes:
        return values.changes
    changes, last = [np.zeros(max(n - 1, 0), bool) for n in values.shape], None
    for start, block in blocks_of(values):
        for a, found in enumerate(changes):
            others = tuple(b for b in range(values.ndim) if b != a)
            own = found[start : start + len(block) - 1] if a == 0 else found
            own |= np.diff(block, axis=a).any(axis=others)
        if last is not None:
            changes[0][start - 1] = (block[0] != last).any()
        last = block[-1]
    return changes


class Oriented:
    """Values with their axes in another order, and some of them reversed."""

    def __init__(self, values: Values, order: list[int]) -> None:
        self._values, self._order, self._reversed = values, order, set[int]()
        self.shape = tuple(values.shape[a] for a in order)
        #: The axis along which planes can be read.
        self.lead = order.index(0)
        #: For each axis, the part that is left of it once it has been reversed.
        self._kept = [slice(0, count) for count in self.shape]

    def reverse(self, axis: int) -> None:
        self._reversed ^= {axis}

    def crop(self, kept: list[slice]) -> None:
        """Once, after any reversal."""
        self._kept, self.shape = kept, tuple(own.stop - own.start for own in kept)

    def changes(self) -> list[Array]:
        found = changes_of(self._values)
        return [
            found[own][:: -1 if a in self._reversed else 1][kept.start : kept.stop - 1]
            for a, (own, kept) in enumerate(zip(self._order, self._kept, strict=True))
        ]

    def planes(self, wanted: Array) -> Iterator[Array]:
        """Those at some rising indices along the `lead`, a few at a time."""
        count, is_reversed = self._values.shape[0], self.lead in self._reversed
        wanted = wanted + self._kept[self.lead].start
        kept = tuple(slice(None) if a == self.lead else own for a, own in enumerate(self._kept))
        others = tuple(self._reversed - {self.lead})
        for some in np.split(
            wanted, 1 + np.flatnonzero(np.diff(wanted // _thickness(self._values)))
        ):
            stored = count - 1 - some if is_reversed else some
            block = self._values[stored.min() : stored.max() + 1][stored - stored.min()]
            yield np.flip(np.asarray(block, float).transpose(self._order), others)[kept]
