"""The layout that snapshots, modes and checkpoints share. docs/output.md describes it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import AXES
from parspec.case.schema import PAPER_SCALARS, Domain, field_names
from parspec.datasets import opened
from parspec.errors import InputError, ParspecError

FORMAT_VERSION = 2


class Unreadable(InputError):
    """The file is missing, damaged, or not parspec's."""


class Header(NamedTuple):
    domain: Domain
    names: list[str]
    time: float
    step: int


def attributes(header: Header) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "time": header.time,
        "step": header.step,
        "scalars": np.bytes_(" ".join(header.names[: header.names.index("p")]).encode() or b" "),
        "bounds": np.ravel(header.domain.bounds),
        "periodic": np.array(header.domain.periodic, np.int8),
    }


@contextmanager
def reading(path: Path) -> Iterator[tuple[Any, Header]]:
    """Open a file on this process alone."""
    try:
        with opened(path) as file:
            yield file, _header(file, path)
    except (OSError, KeyError, ValueError, RuntimeError, TypeError, OverflowError) as error:
        reason = error if path.exists() else "there is no such file"
        raise Unreadable(f"cannot read {path} as a snapshot or checkpoint: {reason}") from None


def _header(file: Any, path: Path) -> Header:
    version = int(file.attrs["format_version"])
    if version > FORMAT_VERSION:
        raise ParspecError(
            f"{path} has format version {version}, and this parspec reads up to "
            f"{FORMAT_VERSION}. Upgrade parspec"
        )
    periodic = tuple(map(bool, file.attrs["periodic"]))
    degrees = tuple(
        len(file[axis]) - (not wraps) for axis, wraps in zip(AXES, periodic, strict=False)
    )
    bounds = tuple((float(low), float(high)) for low, high in file.attrs["bounds"].reshape(-1, 2))
    if "scalars" in file.attrs:
        scalars = bytes(file.attrs["scalars"]).decode().split()
    else:  # format 1
        scalars = [name for name in PAPER_SCALARS if name in file]
    names = field_names(scalars, len(periodic))
    return Header(
        Domain(bounds, degrees, periodic), names, float(file.attrs["time"]), int(file.attrs["step"])
    )
