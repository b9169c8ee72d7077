"""A fit: the data, the model and the residuals."""

from typing import Any

import numpy as np

from parspec.output import files
from parspec.output.result import Result, case_table
from parspec.output.series import read_series
from parspec.plots.choices import Choices
from parspec.plots.style import panels

#: Times that span more than this factor, and crowd at the start, get a logarithmic axis.
_WIDE = 10.0
#: More values than this get small marks.
_MANY = 300
_MOST_COLUMNS = 3


def _groups(result: Result, columns: dict[str, Any], choices: Choices) -> list[list[str]]:
    """Those that measure one field share a panel."""
    table, groups = case_table(result)[0].table("observations"), dict[Any, list[str]]()
    for name in choices.shown(dict.fromkeys(columns["observation"]), list(table.entries)):
        field = str(table.entries[name]["of"]).lstrip("-").partition("_")[0]
        groups.setdefault(field, []).append(name)
    if len(groups) > _MOST_COLUMNS:
        return [[name for own in groups.values() for name in own]]
    return list(groups.values())


def _with_error(value: float, error: float | None) -> str:
    """Both end at the error's second digit."""
    if not (error and value):
        return f"{value:.4g}"
    digits = np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2
    return f"{value:#.{int(np.clip(digits, 2, 9))}g}".rstrip(".") + f" ± {error:.2g}"


def fit(result: Result, choices: Choices) -> Any:
    columns, summary, units = read_series(result.folder / files.FIT), result.summary, choices.units
    groups = _groups(result, columns, choices)
    found = (f"{name} = {_with_error(**own)}" for name, own in summary["fit"].items())
    layout = {"sharex": "col", "gridspec_kw": {"height_ratios": (2.2, 1)}}
    figure, axes = panels(2, len(groups), 5.5 / len(groups) ** 0.5, 2.0, summary["title"], **layout)
    axes[0].set_title(", ".join(found), wrap=True)
    table = case_table(result)[0].table("observations").entries
    for group, upper, lower in zip(groups, axes, axes[len(groups) :], strict=False):
        quantity = str(table[group[0]]["of"])
        unit = units[quantity]
        for k, name in enumerate(group):
            own = np.flatnonzero(columns["observation"] == name)
            own = own[np.argsort(columns["time" if "time" in columns else "model"][own])]
            measured, model, residual = (
                columns[key][own] / unit.size for key in ("measured", "model", "residual")
            )
            across = units.times(columns["time"][own]) if "time" in columns else model
            marks = {"color": f"C{k}", "markersize": 1.5 if len(own) > _MANY else 4, "mfc": "none"}
            marks |= {"marker": "os^v"[k // 10 % 4], "linestyle": "", "mew": 0.7}
            upper.plot(across, measured, label=name, **marks)
            upper.plot(across, model, color="k" if len(own) > _MANY else f"C{k}", linewidth=1)
            lower.plot(across, residual, **marks)
        lower.axhline(0, color="0.4", linewidth=0.7)
        lower.set_ylabel(units.label(quantity, "data − model"))
        upper.set_ylabel(units.label(quantity, "data (marks), model (lines)"))
        upper.legend(fontsize=8, ncols=1 + len(group) // 7)
        if "time" not in columns:
            upper.axline(*[(own, own) for own in upper.get_ylim()], color="0.4", linewidth=0.7)
            lower.set_xlabel(units.label(quantity, "model"))
            continue
        times = columns["time"][np.isin(columns["observation"], group)]
        if times.max() > _WIDE * times.min() > 0 and np.median(times) < 0.4 * times.max():
            for cell in (upper, lower) * (not units.has_dates):
                cell.set_xscale("log")
        units.mark_times(lower.xaxis)
    return figure
