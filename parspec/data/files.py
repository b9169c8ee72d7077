"""Reads a data file of any format, once for each process."""

import csv
import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from parspec.arrays import Array
from parspec.data.content import (
    HUGE,
    MARKERS,
    MAX_DATA_BYTES,
    Content,
    Hints,
)
from parspec.data.stored import InFile, Values, blocks_of, changes_of
from parspec.errors import InputError

_KEPT = 8
#: What has been read, with its digest. One rank can fill it for the others.
LOADED: dict[object, tuple[Content, str]] = {}


def load(path: Path, hints: Hints) -> tuple[Content, str]:
    status = path.stat()
    if status.st_size > MAX_DATA_BYTES:
        raise InputError("it is larger than the 2 GiB that a data file may have")
    key = path, status.st_mtime_ns, status.st_size, hints
    if key not in LOADED:
        try:
            content = _read_with_gaps(path, hints)
        except (ValueError, EOFError, OverflowError, csv.Error) as error:
            raise InputError(str(error)) from None
        except MemoryError:
            raise InputError("there is not enough memory to read it") from None
        if content.values.dtype.kind not in "fiub":
            raise InputError(f"it holds {content.values.dtype}, not real numbers")
        if not isinstance(content.values, InFile):
            content.values = np.ascontiguousarray(content.values, dtype=float)
        digest = hashlib.sha256(str(content.values.shape).encode())
        _survey(content, digest.update, hints.fill)
        for array in content.variables.values():
            digest.update(b"" if array is None else array.tobytes())
        if content.extents:
            digest.update(str(content.extents).encode())
        while len(LOADED) >= _KEPT:
            del LOADED[next(iter(LOADED))]
        LOADED[key] = content, digest.hexdigest()[:16]
    return LOADED[key]


def _read_with_gaps(path: Path, hints: Hints) -> Content:
    """They may lie outside the domain."""
    from parspec.data.formats import read  # a case without data files starts sooner without it

    try:
        return read(path, hints)
    except InputError as error:
        with suppress(InputError, ValueError):
            if (
                hints.fill is None
                and isinstance(
                    (content := read(path, hints._replace(fill=np.nan))).values, np.ndarray
                )
                and np.isnan(content.values).any()
            ):
                content.complaint = str(error)
                return content
        raise


def bytes_held() -> int:
    """Of the values that every rank keeps in memory."""
    values = [content.values for content, _ in LOADED.values()]
    return sum(8 * own.size for own in values if not isinstance(own, InFile))


def _filled(fill: float, marker: float, values: Array) -> Array:
    return np.where(np.isfinite(values) & (values != marker), values, fill)


def _count_missing(content: Content, marker: float = np.nan) -> None:
    content.missing, extremes = 0, []
    for start, block in blocks_of(content.values):
        is_known = np.isfinite(block) & (block != marker)
        if not (content.missing or is_known.all()):
            content.first_missing = start * block[0].size + int(np.argmin(is_known))
        content.missing += block.size - int(np.count_nonzero(is_known))
        known = block if is_known.all() else block[is_known]
        extremes += [float(known.min()), float(known.max())] if known.size else []
    content.extremes = min(extremes, default=np.nan), max(extremes, default=np.nan)


def _survey(content: Content, digest: Callable[[bytes], None], fill: float | None) -> None:
    """With a `fill`, one of the usual markers counts as missing too."""
    values = content.values
    for _, block in blocks_of(values):
        digest(block.tobytes())
    _count_missing(content)
    marker = next((own for own in content.extremes if _is_marker(own, values)), np.nan)
    if fill is None and not np.isnan(marker):
        content.notes.append(
            f"it holds {marker:.8g}, which often marks a missing value, but is read as data. "
            "If it does, give the key fill"
        )
    elif fill is not None:
        _count_missing(content, marker)
        if isinstance(values, InFile):
            values.mend = partial(_filled, fill, marker)
        else:
            content.values = _filled(fill, marker, values)
    if isinstance(values, InFile):
        values.changes = changes_of(values)
    if content.own:
        content.own.values = content.values


def _is_marker(extreme: float, values: Values) -> bool:
    """Only if no other value comes near to it."""
    if not (extreme in MARKERS or HUGE <= abs(extreme) < np.inf):
        return False
    others = (b[np.isfinite(b) & (b != extreme)] / extreme for _, b in blocks_of(values))
    return bool(-np.inf < max(own.max(initial=-np.inf) for own in others) < 0.5)
