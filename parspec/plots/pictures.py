"""Decides which pictures a result has, and writes them."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from parspec.errors import InputError
from parspec.output import files
from parspec.output.folder import is_our_plot
from parspec.output.result import Result, calendar_of, units_of
from parspec.plots import budgets, curves, fields, fits, style
from parspec.plots.choices import Choices
from parspec.plots.records import draw_record
from parspec.plots.units import Units

_FIGURES = {
    "fit": fits.fit,
    "budgets": budgets.budgets,
    "fields": fields.fields,
    "series": curves.series,
    "branch": curves.branch,
    "onset": curves.onset,
    "modes": fields.modes,
    "profiles": curves.profiles,
    "animation": fields.animation,
}


def _available(result: Result) -> list[str]:
    command, snapshots = result.summary["command"], result.snapshots
    has = {
        "fit": "fit" in result.summary,
        "budgets": any(map(budgets.bars, result.summary.get("budgets", {}).values())),
        "fields": bool(snapshots),
        "series": command in ("run", "orbit") and "time" in result.series,
        "branch": command == "sweep" and bool(snapshots) and bool(result.series),
        "onset": "at" in result.summary.get("critical", {}),
        "modes": "eigenvalues" in result.summary,
        "records": any(all(len(r[axis]) for axis in r.axes) for r in result.records.values()),
        "profiles": bool(snapshots) and "profile_p" in snapshots[-1],
        "animation": len(snapshots) > 1,
    }
    return [kind for kind in files.PICTURES if has[kind]]


def draw(
    result: Result, kind: str | None, choices: Choices, form: str, path: Path | None
) -> list[Path]:
    """`kind` may also be the name of one record."""
    available, records = _available(result), result.records
    choices = choices._replace(units=Units(units_of(result), calendar_of(result)))
    choices.units.know_places(result.series)
    if kind in records and kind not in available:
        kind, records = "records", {kind: records[kind]}
    if not available or (kind and kind not in available):
        raise InputError(
            f"{result.folder} has nothing for a picture of {kind or 'any kind'}. It has: "
            f"{', '.join([*available, *records]) or 'none'}"
        )
    # Those of a closed box say no more than its series does.
    left_out = {"animation"} | ({"budgets"} if not budgets.is_open(result) else set())
    kinds = [kind] if kind else [name for name in available if name not in left_out]
    if not kind and (choices.names or path):
        # Draw the one picture that these flags can mean.
        columns = set(choices.names) & set(result.series)
        fitting = [name for name in kinds if name in ("series", "branch") or not columns]
        kinds = (fitting or kinds)[:1]
    allowed = (".gif",) if kind == "animation" else files.PICTURE_SUFFIXES
    if path and path.suffix.lower() not in allowed:
        raise InputError(f"-o {path}: the name must end in {' or '.join(allowed)}")
    figures: dict[str, Callable[[], Any]] = {}
    for name in kinds:
        if name == "records":
            shown = [
                r for r in records.values() if set(choices.names) <= set(r.shown)
            ] or records.values()
            figures |= {
                f"record-{r.path.stem}": partial(draw_record, result, r, choices) for r in shown
            }
        else:
            figures[name] = partial(_FIGURES[name], result, choices)
    if path and len(figures) > 1:
        raise InputError(f"-o takes one picture, so name one of the records: {', '.join(records)}")
    written = []
    with style.styled():
        for name, make in figures.items():
            file = f"{name}.{'gif' if name == 'animation' else form}"
            target = path or files.unclaimed(result.folder / files.PLOTS / file, is_our_plot)
            (style.write if name == "animation" else style.save)(make(), target)
            written.append(target)
    return written
