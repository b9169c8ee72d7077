"""The numbers of a result that must settle, and their errors from the changes between levels."""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.case.schema import Case

#: A value below this part of its field's range, or of the largest flux, is judged against that.
_SMALL = 1e-3
#: A value that does not settle in its first digit, and is below this part of the largest, is zero.
_NOISE = 1e-9
#: Two levels may agree by chance. So an error is taken to fall by at most this factor from one
#: change to the next; and, where the changes hardly fall, to be at most so many times the last.
_FASTEST, _SLOWEST = 10.0, 9.0


class Answer(NamedTuple):
    #: One value, or several that are judged together.
    values: list[float]
    #: What its error counts against.
    size: float


def answers_of(
    case: Case, summary: Mapping[str, Any], series: Mapping[str, Array]
) -> dict[str, Answer]:
    """All that have a size above 0 must settle."""
    survey = summary["survey"]
    last = {name: math.nan if own is None else own for name, own in summary["diagnostics"].items()}
    del last["spectral_tail"]
    found = {name: Answer([value], 0.0) for name, value in last.items()} | _of_modes(summary)
    sizes = {name: abs(last[name]) for name in case.diagnostics}
    fields = [*case.scalar_names, *["p"] * (not survey["is_at_rest"])]
    for place, field in ((p, f) for p in case.places for f in fields if not case.diagnostics):
        value, whole = last[f"{field}_{place}"], survey["ranges"][field]
        sizes[f"{field}_{place}"] = min(max(abs(value), _SMALL * whole), whole)
    if not (sizes or "eigenvalues" in summary):
        for name, values in survey["samples"].items():
            found[f"the field {name}"] = Answer(values, survey["ranges"][name])
    for name, size in sizes.items():
        found[name] = Answer([last[name]], size or np.finfo(float).tiny)
        if summary["command"] == "run" and case.time and case.output.every < case.time.end:
            times = np.arange(1, math.ceil(case.time.end / case.output.every)) * case.output.every
            values = np.nan_to_num(np.interp(times, series["time"], series[name]))
            whole = (
                survey["ranges"][name.rpartition("_")[0]]
                if name not in case.diagnostics and name.rpartition("_")[0] in fields
                else math.inf
            )
            size = max(size, min(np.abs(values).max(initial=0), whole), np.finfo(float).tiny)
            found[f"{name} at the snapshots"] = Answer(values.tolist(), float(size))
    return found


def _of_modes(summary: Mapping[str, Any]) -> dict[str, Answer]:
    if onset := summary.get("critical"):
        found = {"critical": Answer([onset["value"]], abs(onset["value"]))}
        frequency = onset["angular_frequency"]
        return found | {"angular_frequency": Answer([frequency], abs(frequency))}
    rates = [complex(real, abs(imaginary)) for real, imaginary in summary.get("eigenvalues", ())]
    least = _SMALL * max(map(abs, rates), default=0)
    # A symmetry's eigenvalue is 0 on any grid, so the first of the others must settle too.
    count = 1 + next((k for k, rate in enumerate(rates) if abs(rate) > least), 0)
    return {
        "eigenvalue" + f" {k + 1}" * bool(k): Answer([own.real, own.imag], max(abs(own), least))
        for k, own in enumerate(rates[:count])
    }


class Error(NamedTuple):
    size: float
    #: As a part of what it counts against; 0 if it need not settle.
    part: float


def errors_of(levels: Sequence[Mapping[str, Answer]]) -> dict[str, Error]:
    """Of the last level. With fewer than three, nothing shows that the changes fall.

    If each change is r times the one before, all that follow add up to r / (1 − r) times the last.
    """
    found, largest = (
        {},
        max(
            (
                abs(own.values[0])
                for own in levels[-1].values()
                if own.values and math.isfinite(own.values[0])
            ),
            default=0,
        ),
    )
    for name, (values, size) in levels[-1].items():
        history = [np.array(level[name].values, float) for level in levels if name in level]
        changes = [float(np.abs(b - a).max(initial=0)) for a, b in pairwise(history[-3:])]
        if not changes or not math.isfinite(sum(changes)):
            found[name] = Error(math.nan, math.inf if size else 0.0)
            continue
        before, last = changes[0], changes[-1]
        ratio = min(last / before, _SLOWEST / (1 + _SLOWEST)) if before and changes[1:] else 0.5
        error = max(last * max(ratio / (1 - ratio), 1), before / _FASTEST)
        value, ever = np.abs(values).max(initial=0), np.abs(history).max(initial=0)
        if size and value <= max(changes):  # it has no digit of its own, and may be zero
            size = math.inf if ever < _NOISE * largest else max(size, _SMALL * ever)
        found[name] = Error(error, error / size if size else 0.0)
    return found
