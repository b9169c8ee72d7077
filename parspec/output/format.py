"""The layout that snapshots, modes and checkpoints share. docs/output.md describes it."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import AXES, BOX_AXES
from parspec.case.domain import Domain
from parspec.case.holes import Holes
from parspec.case.names import PSI, field_names
from parspec.case.schema import PAPER_SCALARS
from parspec.datasets import opened, read_verified
from parspec.errors import InputError, ParspecError
from parspec.version import VERSION

FORMAT_VERSION = 4
#: For each element: the number of its hole, and whether it is rock without flow. No scalar can have
#: these names.
HOLES, SEALED = "hole-numbers", "without-flow"


class Unreadable(InputError):
    """The file is missing, damaged, or not parspec's."""


class Header(NamedTuple):
    domain: Domain
    names: list[str]
    time: float
    step: int
    #: The further fields of a snapshot.
    extras: tuple[str, ...] = ()


def attributes(header: Header) -> dict[str, Any]:
    domain, shape = header.domain, dict[str, Any]()
    shape |= {"axisymmetric": 1} if domain.axisymmetric else {}
    shape |= {} if domain.pole is None else {"pole": domain.pole}
    shape |= {"shifts": np.ravel(domain.shifts)} if domain.is_mapped else {}
    shape |= {"holes": np.bytes_(" ".join(domain.holes.names).encode())} if domain.holes else {}
    return shape | {
        "format_version": FORMAT_VERSION,
        "parspec_version": np.bytes_(VERSION),
        "time": header.time,
        "step": header.step,
        "scalars": np.bytes_(" ".join(header.names[: header.names.index("p")]).encode() or b" "),
        "bounds": np.ravel(header.domain.bounds),
        "periodic": np.array(header.domain.periodic, np.int8),
        "elements": np.array(header.domain.elements),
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
    shifts = np.reshape(file.attrs.get("shifts", []), (-1, len(periodic))).tolist()
    nodes = [read_verified(file[axis]) for axis in (BOX_AXES if shifts else AXES)[: len(periodic)]]
    elements = file.attrs.get("elements", [1] * len(periodic))  # format 1 has one
    blocks = [len(own) // int(count) for own, count in zip(nodes, elements, strict=True)]
    degrees = tuple(block - (not wraps) for block, wraps in zip(blocks, periodic, strict=True))
    edges = tuple(tuple(own[n - 1 : -1 : n].tolist()) for own, n in zip(nodes, blocks, strict=True))
    bounds = tuple((float(low), float(high)) for low, high in file.attrs["bounds"].reshape(-1, 2))
    if "scalars" in file.attrs:
        scalars = bytes(file.attrs["scalars"]).decode().split()
    else:  # format 1
        scalars = [name for name in PAPER_SCALARS if name in file]
    names = field_names(scalars, len(periodic))
    holes = None
    if "holes" in file.attrs:
        whole = tuple((low, *own, high) for (low, high), own in zip(bounds, edges, strict=True))
        holes = Holes(
            tuple(bytes(file.attrs["holes"]).decode().split()), whole, read_verified(file[HOLES])
        )
    return Header(
        Domain(
            bounds,
            degrees,
            periodic,
            edges,
            axisymmetric=bool(file.attrs.get("axisymmetric", 0)),
            pole=float(file.attrs["pole"]) if "pole" in file.attrs else None,
            shifts=tuple(map(tuple, shifts)),
            holes=holes,
        ),
        names,
        float(file.attrs["time"]),
        int(file.attrs["step"]),
        (PSI,) * (PSI in file and PSI not in names),
    )
