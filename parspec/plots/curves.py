"""Time series, branch diagrams and mean profiles."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.case.names import field_names
from parspec.output.result import Result, case_table, domain_of, swept_names, swept_values
from parspec.plots.choices import Choices
from parspec.plots.style import panels, side_legend
from parspec.plots.units import Units, places_in, point_text

_MARKERS = {
    "fold": ("s", "fold"),
    "onset": ("o", "steady onset"),
    "hopf": ("^", "Hopf point"),
    "period-doubling": ("D", "period doubling"),
    "torus": ("*", "torus"),
}
#: Of steady states and of orbits: where they are unstable, and where they are stable.
_COLOURS = ("C3", "C0"), ("C1", "C2")

#: More would be too small to read on a page.
_MOST_PANELS = 8


def _asked(result: Result) -> Collection[str]:
    return case_table(result)[0].table("diagnostics").entries


def _default_columns(result: Result) -> list[str]:
    """The case's own diagnostics and its probes' scalars, or else telling built-in ones."""
    names = list(result.series)
    own = names[names.index("spectral_tail") + 1 :]
    places = places_in(own)
    flow = {f"{field}_{place}" for place in places for field in field_names([], 3)}
    rates = [name for name in own if name.startswith("rate_") and name not in _asked(result)]
    heads = [name for name in own if name in flow and name.startswith("p_")]
    changing = [
        name
        for name in rates
        if np.ptp(result.series[name][1:] if len(result.series[name]) > 1 else 0)
    ]
    own = [name for name in own if name not in (*flow, *rates)] or [*heads, *changing]
    own.sort(key=lambda name: name.endswith(tuple(f"_{place}" for place in places)))
    fluxes = [
        name for name in names if re.fullmatch("flux_.+_.min", name) and result.series[name].any()
    ]
    return own[:_MOST_PANELS] or [*fluxes[:3], "max_speed"]


def _label(cell: Any, name: str, units: Units) -> None:
    cell.set_ylabel(units.label(name, name))
    cell.grid(alpha=0.3)
    low, high = cell.get_ylim()
    if high - low < 1e-11 * abs(high):  # constant, but for rounding errors
        margin = 0.05 * abs(high)
        cell.set_ylim(low - margin, high + margin)


def series(result: Result, choices: Choices) -> Any:
    names, columns = choices.shown(result.series, _default_columns(result)), result.series
    units = choices.units
    figure, axes = panels(
        len(names), 1, 5.5, 1.9 + 0.9 / len(names), result.summary["title"], sharex=True
    )
    for cell, name in zip(axes, names, strict=True):
        # The first row is from before any step, when walls and initial fields may still disagree.
        cell.plot(units.times(columns["time"][1:]), columns[name][1:] / units[name].size)
        _label(cell, name, units)
    units.mark_times(axes[-1].xaxis)
    return figure


def _table(result: Result, choices: Choices) -> Any:
    """Against the first of the longest lists, with a line for each combination of the others."""
    columns, varied, units = result.series, swept_names(result), choices.units
    names = choices.shown(columns, _default_columns(result))
    across = max(varied, key=lambda name: len(set(swept_values(result, name))))
    places, others = swept_values(result, across), [name for name in varied if name != across]
    places = places / units[across].size if places.dtype == float else places
    labels = np.array([point_text(result, k, units, others) for k in range(len(places))])
    size = 5.0, 2.2 + 1.0 / len(names)
    figure, axes = panels(len(names), 1, *size, result.summary["title"], sharex=True)
    for cell, name in zip(axes, names, strict=True):
        for k, label in enumerate(dict.fromkeys(labels)):
            own, marker = labels == label, "os^v"[k // 10 % 4]
            cell.plot(
                places[own],
                columns[name][own] / units[name].size,
                f"{marker}-",
                markersize=3,
                label=label,
            )
        _label(cell, name, units)
    if others:
        side_legend(axes[0])
    axes[-1].set_xlabel(units.label(across, across))
    return figure


def _stretches(cell: Any, places: Array, values: Array, stable: Array | None, kind: str) -> None:
    """One line of a branch diagram, which is dashed where it is unstable."""
    is_stable = np.ones(len(places) - 1, bool) if stable is None else stable[1:] & stable[:-1]
    starts = [0, *(1 + np.flatnonzero(np.diff(is_stable)))]
    for start, end in zip(starts, [*starts[1:], len(is_stable)], strict=True):
        solid = bool(start == end or is_stable[start])
        label = None if stable is None else ("stable" if solid else "unstable") + kind
        colour, part = _COLOURS[bool(kind)][solid], slice(start, end + 1)
        cell.plot(
            places[part],
            values[part],
            ".-" if solid else ".--",
            color=colour,
            markersize=2.5,
            label=label,
        )


def branch(result: Result, choices: Choices) -> Any:
    if len(swept_names(result)) > 1 or swept_values(result).dtype != float:
        return _table(result, choices)
    columns, parameter = result.series, result.summary["parameter"]
    names, units = choices.shown(columns, _default_columns(result)), choices.units
    values = swept_values(result) / units[parameter].size
    figure, axes = panels(
        len(names), 1, 5.0, 2.2 + 1.0 / len(names), result.summary["title"], sharex=True
    )
    stable = columns.get("stable", np.ones(len(values))) > 0
    is_orbit = columns.get("orbit.period", np.zeros(len(values))) > 0
    lines = {"": np.flatnonzero(~is_orbit)}
    if is_orbit.any():
        lines[" orbits"] = np.append(np.argmax(columns["kind"] == "hopf"), np.flatnonzero(is_orbit))
    for cell, name in zip(axes, names, strict=True):
        own = columns[name] / units[name].size
        for kind, rows in lines.items():
            _stretches(
                cell, values[rows], own[rows], stable[rows] if "stable" in columns else None, kind
            )
        if len(lines) > 1 and f"{name}.least" in columns:
            ends = (columns[f"{name}.{end}"] / units[name].size for end in ("least", "largest"))
            ends = (np.where(is_orbit, end, own)[rows] for end in ends)
            cell.fill_between(
                values[rows], *ends, color="C2", alpha=0.2, linewidth=0, label="their range"
            )
        for kind, (marker, label) in _MARKERS.items():
            if (chosen := columns["kind"] == kind).any():
                cell.plot(
                    values[chosen],
                    columns[name][chosen] / units[name].size,
                    marker,
                    color="black",
                    markerfacecolor="white",
                    label=label,
                )
        _label(cell, name, units)
    handles, labels = axes[0].get_legend_handles_labels()
    if labels:
        distinct = dict(zip(labels, handles, strict=True))
        axes[0].legend(
            distinct.values(),
            distinct,
            fontsize=8 if len(distinct) < 6 else 7,
            ncols=1 + (len(distinct) > 5),
        )
    axes[-1].set_xlabel(units.label(parameter, parameter))
    return figure


def onset(result: Result, choices: Choices) -> Any:
    """The neutral curve, with its minimum and where the onset oscillates."""
    columns, critical = result.series, result.summary["critical"]
    name, units, ((other, place),) = critical["parameter"], choices.units, critical["at"].items()
    places, values = (swept_values(result, own) / units[own].size for own in (other, name))
    is_wavy = columns["angular_frequency"] > 0
    figure, (cell,) = panels(1, 1, 5.0, 3.4, result.summary["title"])
    cell.plot(places, values, "-", color="C0")
    kinds = [(~is_wavy, "C0o", "steady onset"), (is_wavy, "C3^", "oscillatory onset")]
    if "orbit.multiplier" in columns:
        is_double = np.isclose(columns["angular_frequency"] * columns["orbit.period"], np.pi)
        kinds = [
            (~is_wavy, "C0o", "harmonic onset"),
            (is_double, "C3^", "subharmonic onset"),
            (is_wavy & ~is_double, "C2s", "quasi-periodic onset"),
        ]
    for chosen, marker, label in kinds:
        if chosen.any():
            cell.plot(places[chosen], values[chosen], marker, markersize=3.5, label=label)
    label = f"least {name} = {units.value(name, critical['value'], 7)}"
    label += f" at {other} = {units.value(other, place, 5)}"
    least = place / units[other].size, critical["value"] / units[name].size
    cell.plot(*least, "ko", markerfacecolor="none", markersize=8, label=label)
    cell.legend()
    cell.set_xlabel(units.label(other, other))
    _label(cell, name, units)
    return figure


def profiles(result: Result, choices: Choices) -> Any:
    snapshot = choices.snapshot(result)
    names = choices.shown(snapshot.names, snapshot.names[: snapshot.names.index("p")] or ["ux"])
    vertical, units = domain_of(snapshot).coordinates[-1], choices.units
    figure, axes = panels(1, len(names), 3.4, 3.2, result.summary["title"], sharey=True)
    for cell, name in zip(axes, names, strict=True):
        cell.plot(
            snapshot[f"profile_{name}"] / units[name].size,
            snapshot[vertical] / units[vertical].size,
        )
        cell.set_xlabel(f"horizontal mean of {units.label(name)}")
        cell.grid(alpha=0.3)
    axes[0].set_ylabel(units.label(vertical))
    return figure
