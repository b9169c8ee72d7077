"""Well logs in the Log ASCII Standard (LAS), through lasio."""

import io
import logging
import re
from pathlib import Path

import numpy as np

from parspec.data.content import Content, Hints, chosen, library
from parspec.data.numbers import Line, is_comment, lines_of
from parspec.errors import InputError


def is_las(head: list[Line]) -> bool:
    first = next((line for _, line in head if not is_comment(line)), "")
    return bool(re.match(r"\s*~[VW]", first, re.I))


def read_las(path: Path, hints: Hints) -> Content:
    """Its first curve is the depth, or the time. A curve's empty ends are left out."""
    lasio, text = library("lasio", "LAS"), "\n".join(line for _, line in lines_of(path))
    logging.getLogger("lasio").setLevel(logging.ERROR)
    errors = lasio.exceptions
    try:
        index, *curves = lasio.read(io.StringIO(text), read_policy=["comma-decimal-mark"]).curves
    except (
        errors.LASDataError,
        errors.LASHeaderError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"it is not a whole LAS file ({str(error).splitlines()[-1]})") from None
    names = [curve.mnemonic for curve in curves]
    curve = curves[names.index(chosen(names, hints))]
    if curve.data.dtype.kind != "f" or index.data.dtype.kind != "f":
        raise InputError(f"its {index.mnemonic} and {curve.mnemonic} are not all numbers")
    if not (known := np.flatnonzero(np.isfinite(curve.data))).size:
        raise InputError(f"its {curve.mnemonic} has no values")
    rows = slice(known[0], known[-1] + 1)
    is_history = bool(re.fullmatch("E?TIME?", index.mnemonic, re.I))
    name = "t" if is_history else hints.axes[-1]
    points = index.data[rows] * (1 if is_history else -1)
    units = {"": curve.unit, name: index.unit}
    return Content(
        curve.data[rows], {name: points}, kind="LAS", depth=name * (not is_history), units=units
    )
