"""The table of a sweep over lists: table.csv with every column, and table.tex for a paper."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from parspec.output import files

#: Of the numbers in table.tex.
_DIGITS = 6
_ESCAPED = {sign: f"\\{sign}" for sign in "_%&#${}"} | {"^": r"\^{}", "~": r"\~{}", "\\": "/"}


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return "".join(_ESCAPED.get(sign, sign) for sign in value)
    if not math.isfinite(value):
        return "--"
    digits, _, power = f"{value:.{_DIGITS}g}".partition("e")
    return f"${digits}" + f" \\times 10^{{{int(power or 0)}}}" * bool(power) + "$"


def write_tables(
    folder: Path, rows: Sequence[Mapping[str, Any]], varied: Sequence[str], shown: Sequence[str]
) -> None:
    """Each row has the `varied` columns. That of a point that has failed has few others."""
    columns = list(dict.fromkeys([*varied, *(name for row in rows for name in row)]))
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, restval="nan", lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    files.write_whole(folder / files.TABLE, text.getvalue())
    lines = [rf"\begin{{tabular}}{{{'r' * len(varied)}|{'r' * len(shown)}}}", r"\hline"]
    for k, row in enumerate([{name: name for name in columns}, *rows]):
        if k == 1 or (k and len(varied) > 1 and row[varied[0]] != rows[k - 2][varied[0]]):
            lines.append(r"\hline")
        cells = (_cell(row.get(name, math.nan)) for name in (*varied, *shown))
        lines.append(" & ".join(cells) + r" \\")
    files.write_whole(
        folder / files.LATEX_TABLE, "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
    )
