"""The fields of several results, or of the points of a sweep, side by side and on one scale."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

from parspec.case.names import PSI
from parspec.case.variation import Variation, named_values, plain_value, value_text
from parspec.errors import InputError, suggestion
from parspec.output.collection import keys_of
from parspec.output.result import (
    Result,
    Snapshot,
    calendar_of,
    case_table,
    swept_names,
    swept_values,
    units_of,
)
from parspec.plots import style
from parspec.plots.choices import Choices
from parspec.plots.fields import Section, drawable, limits_of
from parspec.plots.units import Units

#: More could not be read on a page.
_MOST_PANELS, _MOST_COLUMNS = 60, 6
#: The pixels along each axis of a panel, and the inches of all panels in a row.
_PIXELS, _WIDTH = 260, 9.0


class Entry(NamedTuple):
    keys: dict[str, Any]
    snapshot: Snapshot


def _entries(result: Result, choices: Choices) -> Iterator[Entry]:
    table, parameters = case_table(result)
    keys = {"folder": result.folder.name} | keys_of(table.entries, parameters)
    if result.summary["command"] != "sweep":
        yield Entry(keys, choices.snapshot(result, is_latest=PSI not in choices.names))
        return
    for snapshot in (own for own in result.snapshots if own.step < len(result.series["point"])):
        varied = {
            name: swept_values(result, name)[snapshot.step].item() for name in swept_names(result)
        }
        # What follows from those keys is known only for the first point.
        yield Entry(varied | {key: own for key, own in keys.items() if key not in varied}, snapshot)


def _chosen(entries: list[Entry], wanted: Sequence[Variation]) -> list[Entry]:
    for name, values, _ in wanted:
        known = dict.fromkeys(entry.keys[name] for entry in entries if name in entry.keys)
        if not known:
            raise InputError(
                f"--where {name}: the results have no such key. {suggestion(name, entries[0].keys)}"
            )
        entries = [own for own in entries if own.keys.get(name) in [*map(plain_value, values)]]
        if not entries:
            raise InputError(f"--where {name}: its values are {', '.join(map(value_text, known))}")
    return entries


def _telling(entries: list[Entry]) -> list[str]:
    """The first keys that tell the entries apart. The folder's name is the last resort."""
    keys, count = list[str](), 1
    every = dict.fromkeys(key for entry in entries for key in entry.keys if key != "folder")
    for key in (*every, "folder"):
        kinds = len({tuple(entry.keys.get(own) for own in (*keys, key)) for entry in entries})
        keys, count = keys + [key] * (kinds > count), kinds
    return keys


def draw_panels(
    results: list[Result], choices: Choices, wanted: Sequence[Variation], path: Path
) -> None:
    """The last key that differs runs along each row, and each field has rows of its own."""
    entries = _chosen([own for result in results for own in _entries(result, choices)], wanted)
    for entry in entries:
        choices.shown(drawable(entry.snapshot), [])
    if (count := len(entries) * len(choices.names)) > _MOST_PANELS:
        raise InputError(
            f"that would be {count} panels, and {_MOST_PANELS} fit. Choose some by --where, as in "
            "--where Ra=100,200"
        )
    keys, units = _telling(entries), Units(units_of(results[0]), calendar_of(results[0]))
    runs = groupby(entries, lambda entry: [entry.keys.get(key) for key in keys[:-1]])
    columns = min(max(len(list(run)) for _, run in runs), _MOST_COLUMNS)
    columns = columns if columns > 1 else min(len(entries), _MOST_COLUMNS)
    sections = [
        Section(e.snapshot, choices.planes(e.snapshot.bounds)[0], units, _PIXELS) for e in entries
    ]
    aspect, rows = style.drawn_aspect(sections[0].aspect), math.ceil(len(entries) / columns)
    width = min(2.6 * max(aspect, 1), max(_WIDTH / columns, 1.4 * aspect))
    with style.styled():
        size = width + 0.8 / columns, width / aspect + 0.3
        figure, cells = style.panels(
            rows * len(choices.names), columns, *size, results[0].summary["title"]
        )
        for name, block in zip(choices.names, cells.reshape(len(choices.names), -1), strict=True):
            limits = limits_of([entry.snapshot for entry in entries], name)
            for k, (cell, section, entry) in enumerate(zip(block, sections, entries, strict=False)):
                image = section.draw(cell, name, limits)
                if name == PSI or PSI not in choices.names:
                    section.draw_flow(cell)
                cell.set_title(
                    named_values(keys, [entry.keys.get(key, "unset") for key in keys]),
                    parse_math=False,
                    size=8,
                )
                if k % columns:
                    cell.set(ylabel="", yticks=[])
                if k + columns < len(entries):
                    cell.set(xlabel="", xticks=[])
            figure.colorbar(
                image, ax=block.tolist(), label=units.label(name), shrink=0.9 / rows**0.5, pad=0.015
            )
            for cell in block[len(entries) :]:
                cell.set_axis_off()
        style.save(figure, path)
