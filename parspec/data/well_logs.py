"""Well logs in the Log ASCII Standard (LAS), through lasio."""

import csv
import io
import logging
import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from parspec.data.content import Content, Hints, chosen, library
from parspec.data.numbers import Line, is_comment, lines_of
from parspec.errors import InputError


def is_las(head: list[Line]) -> bool:
    first = next((line for _, line in head if not is_comment(line)), "")
    return bool(re.match(r"\s*~[VW]", first, re.I))


def _in_rows(lines: list[Line]) -> str:
    """The file's text, with one line of blank-separated values for each depth.

    lasio would shift the values of a short row into other curves, and takes no commas.
    """
    lines = [line for line in lines if not is_comment(line[1])]
    marks = [k for k, (_, text) in enumerate(lines) if text.lstrip().startswith("~")]
    sections = {
        lines[k][1].strip().upper(): slice(k + 1, end) for k, end in pairwise([*marks, len(lines)])
    }
    curves = next(
        (own for name, own in sections.items() if re.match("~(C(?!ORE)|LOG_DEF)", name)), None
    )
    data = next((own for name, own in sections.items() if re.match("~(A|LOG_DATA)", name)), None)
    if not (curves and data and (count := len(lines[curves]))):
        raise InputError("it is not a whole LAS file: it lacks its curves or their values")
    header = "\n".join(text for _, text in lines[: data.start])
    is_wrapped = re.search(r"^\s*WRAP\s*\.\s*YES", header, re.I | re.M)
    has_commas = re.search(r"^\s*DLM\s*\.\s*COMMA", header, re.I | re.M)
    rows: list[list[str]] = [[]]
    for number, text in lines[data]:
        words = re.findall(r'"[^"]*"|\S+', text)
        if has_commas:
            words = ["".join(cell.split()) or "nan" for cell in next(csv.reader([text]))]
        rows[-1] += words
        if len(rows[-1]) == count:
            rows.append([])
        elif len(rows[-1]) > count or not is_wrapped or number == lines[data][-1][0]:
            raise InputError(
                f"it names {count} curves, but the row on line {number} has {len(rows[-1])} values"
            )
    header = re.sub(
        r"(?im)^\s*DLM\s*\..*\n", "", re.sub(r"(?im)^(\s*WRAP\s*\.\s*)YES", r"\1NO", header)
    )
    return "\n".join([header, *map(" ".join, rows)])


def read_las(path: Path, hints: Hints) -> Content:
    """Its first curve is the depth, the height or the time. A curve's empty ends are left out."""
    lasio, text = library("lasio", "LAS"), _in_rows(list(lines_of(path)))
    logging.getLogger("lasio").setLevel(logging.ERROR)
    errors = lasio.exceptions
    try:
        log = lasio.read(io.StringIO(text), read_policy=["comma-decimal-mark"])
        index, *curves = log.curves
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
    is_depth = not (is_history or re.fullmatch(r"ELEV\w*|ELV|HEIGHT|ALT\w*", index.mnemonic, re.I))
    points, units = index.data[rows] * (-1 if is_depth else 1), {"": curve.unit, name: index.unit}
    content = Content(
        curve.data[rows], {name: points}, kind="LAS", depth=name * is_depth, units=units
    )
    stop, steps = log.well["STOP"].value if "STOP" in log.well else "", np.diff(index.data)
    if not isinstance(stop, str) and len(steps) and (stop - index.data[-1]) / steps[-1] > 1.5:
        content.notes.append(
            f"it ends at {index.data[-1]:g}, but its STOP is {stop:g}, so it may be cut short"
        )
    return content
