"""The next level: a finer grid and shorter steps.

Whatever has an error is refined at every level, so that the change of the answers shows all of it.
The elements whose tails are large are split as well.
"""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from parspec.arrays import AXES, Array
from parspec.case.domain import Domain
from parspec.case.load import load_case
from parspec.case.schema import Case
from parspec.checks.features import grid_for_data
from parspec.diagnostics.resolution import COARSE
from parspec.diagnostics.roughness import HIGHEST, LEANING, NEXT
from parspec.stepping.automatic import LEAST_STEPS

Document = dict[str, Any]
#: An axis whose tail, in the slope, is below this part of the accuracy, or below the second number,
#: is left.
_NEGLIGIBLE, _ROUNDING = 1e-4, 1e-10
#: An element is split if its tail is above this part of the worst, in the field or in its slope,
#: unless its highest modes are below the second part of the next ones.
_LARGE, _SMOOTH = 0.2, 0.1
#: If the high modes lean this far to one end, it is cut at this part of its length from there.
#: Elements that shrink so towards a corner converge exponentially (Gui and Babuška, 1986).
_LEANS, _GRADING = 0.35, 0.2
#: While the error is so many times too large, it is cut twice.
_FAR = 30.0
#: An element with this tail of its own does not even show the field's shape, and is cut in three.
_GROSS = 0.02
#: A grid is too coarse with this tail in the mean over a run, which may have had a rough start.
_COARSE_MEAN = 1e-2
#: Above this coarseness, shorter steps would only follow the grid's wiggles.
NEARLY = 5.0
#: No element becomes thinner than this part of its axis, where rounding errors would take over.
_THINNEST = 1e-8
#: A degree grows by 2, or by this part; along a periodic axis with a large tail, by the second.
_RAISE, _RAISE_MUCH = 0.2, 0.6
#: Steps shrink by a factor within this range. They aim at this part of the accuracy.
_LEAST_CUT, _MOST_CUT, _TIME_SHARE = 1.4, 4.0, 0.05
#: The solver's tolerance stays below this part of a step's, and of the accuracy; but above the
#: second.
_SOLVER_SHARE, _LEAST_TOLERANCE = 1e-3, 1e-13


def first_level(case: Case, command: str, accuracy: float, ranks: int) -> Document:
    """It has edges on the jumps of the data and round the wells, and automatic steps."""
    document = dict(case.document)
    if command == "run":
        document["time"] = document["time"] | {"step": "auto"}
    edges = [list(own[1:-1]) for own in case.domain.edges]
    if any(not own for own in case.domain.periodic):
        bare = {k: v for k, v in document["domain"].items() if k not in ("elements", "grading")}
        needed = load_case(document | {"domain": bare | {"edges": "auto"}}).domain.edges
        edges = list(map(_joined, needed, edges))
    degrees = list(case.domain.degrees)
    while (degrees[-1] + (not case.domain.periodic[-1])) * (len(edges[-1]) + 1) < ranks:
        degrees[-1] += 1
    document = _with_tolerance(_on_grid(document, case.domain, degrees, edges), accuracy)
    return _seeing_data(document)


def _joined(needed: tuple[float, ...], given: list[float]) -> list[float]:
    """A given edge that would leave a sliver beside a needed one gives way."""
    places = np.searchsorted(needed, given)
    kept = [
        edge
        for edge, k in zip(given, places, strict=True)
        if min(edge - needed[k - 1], needed[k] - edge)
        > _THINNEST**0.5 * (needed[k] - needed[k - 1])
    ]
    return sorted([*needed[1:-1], *kept])


def _seeing_data(document: Document) -> Document:
    case = load_case(document)
    if (domain := grid_for_data(case, {})) == case.domain:
        return document
    return _on_grid(document, domain, list(domain.degrees), [list(e[1:-1]) for e in domain.edges])


def _on_grid(
    document: Document, domain: Domain, degrees: list[int], edges: list[list[float]]
) -> Document:
    """Where an axis's ends are formulas, so are its edges, which then follow a search."""
    kept = {
        k: v for k, v in document["domain"].items() if k not in ("elements", "grading", "edges")
    }
    written: dict[str, list[Any]] = {}
    for name, (low, high), own in zip(AXES, domain.bounds, edges, strict=False):
        first, last = kept[name]
        if own and (isinstance(first, str) or isinstance(last, str)):
            parts = ((edge - low) / (high - low) for edge in own)
            written[name] = [f"({first})*{1 - part!r} + ({last})*{part!r}" for part in parts]
        elif own:
            written[name] = list(map(float, own))
    return document | {
        "domain": kept | {"degree": degrees} | ({"edges": written} if written else {})
    }


def _with_tolerance(document: Document, bound: float) -> Document:
    solver = document.get("solver", {})
    wanted = max(_SOLVER_SHARE * bound, _LEAST_TOLERANCE)
    if wanted >= load_case(document).solver.tolerance:
        return document
    return document | {"solver": solver | {"tolerance": float(f"{wanted:.1g}")}}


def after_failure(case: Case) -> Document:
    """Nothing tells where the grid is too coarse."""
    domain = case.domain
    degrees = [_raised(degree, _RAISE_MUCH) for degree in domain.degrees]
    return _on_grid(case.document, domain, degrees, [list(own[1:-1]) for own in domain.edges])


def _raised(degree: int, part: float) -> int:
    return degree + 2 * max(round(degree * part / 2), 1)


def coarseness(survey: Mapping[str, Any]) -> float:
    """Above 1, the grid is so coarse that a finer one may give the same wrong answer."""
    return max(
        math.sqrt(sum(table[HIGHEST])) / limit
        for name, limit in (("latest", COARSE), ("mean", _COARSE_MEAN))
        for table in survey.get(name, ())
    )


def is_graded_to_the_end(domain: Domain) -> bool:
    """Then the change to a further level would no longer show the error of that corner."""
    return any(_GRADING * min(np.diff(own)) <= _THINNEST * np.ptp(own) for own in domain.edges)


def next_level(
    case: Case, summary: Mapping[str, Any], longest_step: float, accuracy: float, error: float
) -> Document:
    """`error` is that of the case's own result."""
    survey, domain = summary["survey"], case.domain
    pairs = zip(survey["latest"], survey.get("mean", survey["latest"]), strict=True)
    tables = [np.add(latest, mean) / 2 for latest, mean in pairs]
    # The mean square of a slope, for a unit of that of the field:
    slopes = [
        (degree / np.diff(edges) * np.ptp(edges)) ** 2
        for degree, edges in zip(domain.degrees, domain.edges, strict=True)
    ]
    worst = [
        max(
            float((table[HIGHEST] * weight**power).max())
            for table, weight in zip(tables, slopes, strict=True)
        )
        for power in (0, 1)
    ]
    degrees, edges = list(domain.degrees), [list(own[1:-1]) for own in domain.edges]
    for a, table in enumerate(tables):
        tails = table[HIGHEST]
        if math.sqrt(tails @ slopes[a]) < max(_NEGLIGIBLE * accuracy, _ROUNDING):
            continue
        is_large = (tails > _LARGE**2 * worst[0]) | (tails * slopes[a] > _LARGE**2 * worst[1])
        is_gross = tails * np.ptp(domain.edges[a]) / np.diff(domain.edges[a]) > _GROSS**2
        is_gross &= coarseness(survey) > NEARLY
        is_large |= is_gross
        is_rough = is_large & (tails > _SMOOTH**2 * table[NEXT])
        degrees[a] = _raised(
            degrees[a], _RAISE_MUCH if domain.periodic[a] and is_rough[0] else _RAISE
        )
        if not domain.periodic[a]:
            edges[a] = sorted(
                [
                    *edges[a],
                    *_cuts(domain.edges[a], table, is_rough, is_gross, error > _FAR * accuracy),
                ]
            )
    document = _on_grid(case.document, domain, degrees, edges)
    if summary["command"] == "run" and coarseness(survey) < NEARLY:
        document = _with_shorter_steps(document, case, survey["time_error"], longest_step, accuracy)
    return _seeing_data(document)


def _cuts(
    edges: tuple[float, ...], table: Array, is_split: Array, is_gross: Array, is_far: bool
) -> list[float]:
    cuts, least = [], _THINNEST * (edges[-1] - edges[0])
    for k, (low, high) in enumerate(pairwise(edges)):
        if not is_split[k]:
            continue
        leaning, parts = (
            table[LEANING, k] / table[HIGHEST, k],
            [1 / 3, 2 / 3] if is_gross[k] else [0.5],
        )
        if abs(leaning) > _LEANS:
            parts = [_GRADING, *[_GRADING**2] * is_far, *[(1 + _GRADING) / 2] * bool(is_gross[k])]
        for depth in (part * (high - low) for part in parts if part * (high - low) > least):
            digits = 2 - math.floor(math.log10(depth))
            cuts.append(round(high - depth if leaning > 0 else low + depth, digits))
    return cuts


def _with_shorter_steps(
    document: Document, case: Case, error: float, longest_step: float, accuracy: float
) -> Document:
    """`error` is the run's own estimate. Each limit on the steps shrinks by the same factor."""
    given = case.timing("a run")
    needed = (error / (_TIME_SHARE * accuracy)) ** (1 / given.order)
    cut = min(max(needed, _LEAST_CUT ** (2 / given.order)), _MOST_CUT)
    tolerance = max(
        given.tolerance / cut ** (given.order + 1), _LEAST_TOLERANCE / _SOLVER_SHARE**0.5
    )
    limits = {"tolerance": tolerance, "max_step": min(longest_step, given.end / LEAST_STEPS) / cut}
    if given.is_imex and needed > 1:  # or else a finer grid shortens them enough
        limits["cfl"] = given.cfl / cut
    elif given.is_imex:
        limits["max_step"] = given.max_step if given.max_step < math.inf else given.end
    time = document["time"] | {name: float(f"{own:.3g}") for name, own in limits.items()}
    return _with_tolerance(document | {"time": time}, tolerance)
