"""HDF5 on any file system: files opened without locks, and datasets that carry a checksum."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from parspec.stack import require

ATTRIBUTE = "crc32"


def plane_sums(array: Any) -> Any:
    """The CRC-32 of each plane, which is the same whichever rank holds it."""
    planes = np.atleast_2d(np.ascontiguousarray(array))
    return np.array([zlib.crc32(plane.data) for plane in planes], "<u4")


def combined(sums: Any) -> Any:
    return np.uint32(zlib.crc32(sums.astype("<u4").tobytes()))


def verify(name: str, expected: Any, sums: Any) -> None:
    """`expected` is None for a dataset without a checksum, as all are in format 1."""
    if expected is not None and expected != combined(sums):
        raise ValueError(
            f"{name} is damaged: its checksum does not match. If you changed it yourself, delete "
            f"its attribute {ATTRIBUTE}"
        )


def read_verified(dataset: Any) -> Any:
    values = np.asarray(dataset)
    if ATTRIBUTE in dataset.attrs:
        verify(dataset.name.lstrip("/"), dataset.attrs[ATTRIBUTE], plane_sums(values))
    return values


@contextmanager
def opened(path: Path, mode: str = "r", **options: Any) -> Iterator[Any]:
    """Through a Python file, which HDF5 does not lock and does not match with files it has open.

    Locks are not needed, since a file has one writer, and never changes once it has its name.
    """
    h5py = require("h5py")
    with (
        path.open({"r": "rb", "r+": "r+b", "w": "w+b"}[mode]) as stream,
        h5py.File(stream, mode, **options) as file,
    ):
        yield file
