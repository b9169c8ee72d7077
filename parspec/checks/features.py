"""Finds what a grid cannot see in a case's data: jumps off its edges, and features too narrow.

It looks at the formulas between the nodes, so it needs no solution, and only one process.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parspec.arrays import AXES
from parspec.case.domain import Domain
from parspec.case.reader import is_word
from parspec.case.schema import Case, Datum, Role, on_its_face
from parspec.case.wall_layers import wall_layers
from parspec.checks.jumps import jump_warning, off_the_edges
from parspec.checks.narrow import (
    feature_warning,
    layer_warning,
    narrowest_feature,
    well_warning,
    with_higher_degree,
)
from parspec.checks.sampling import telling_coordinates, telling_times, with_fields
from parspec.checks.schedule import doubts_in_time
from parspec.errors import tentatively
from parspec.formulas.discontinuities import places_of
from parspec.formulas.expression import Formula, with_values
from parspec.grid.axes import make_axes

#: The search for a grid that sees the data adds to it at most so often. A measured field may be
#: rough everywhere, and each look at a large one takes seconds.
_MOST_ROUNDS, _ROUNDS_FOR_FILES = 40, 3


class Narrow(NamedTuple):
    axis: int
    place: dict[str, float]
    stretch: tuple[float, float]


def grid_for_data(case: Case, typical: Mapping[str, float]) -> Domain:
    """The case's own, with the edges or the degrees that all narrow features of its data need."""
    domain = case.domain
    for datum in (*case.formulas(), *_integrands(case)):
        is_measured = any(part.is_opaque for part in datum.formula.parts())
        for _ in range(_ROUNDS_FOR_FILES if is_measured else _MOST_ROUNDS):
            found = _about_datum(datum, replace(case, domain=domain), typical)
            if not isinstance(found, Narrow) or (finer := _resolving(domain, found)) == domain:
                break
            domain = finer
    return domain


def _resolving(domain: Domain, feature: Narrow) -> Domain:
    """With edges on both sides of it. Where it has those, with a higher degree."""
    a, (low, high) = feature.axis, feature.stretch
    edges, digits = list(domain.edges[a]), 1 - math.floor(math.log10(high - low or 1))
    for end in () if domain.periodic[a] else (round(low, digits), round(high, digits)):
        if edges[0] < end < edges[-1] and min(abs(end - own) for own in edges) > (high - low) / 4:
            edges = sorted([*edges, float(end)])
    if len(edges) == len(domain.edges[a]):
        return with_higher_degree(domain, a)
    inner = [tuple(edges if b == a else own)[1:-1] for b, own in enumerate(domain.edges)]
    return replace(domain, inner_edges=tuple(inner))


def _mend(given: Domain, needed: Domain) -> str:
    """It lists the edges that the grid has already, since it takes their place."""
    keys = [f"degree = {list(needed.degrees)}"] * (needed.degrees != given.degrees)
    if needed.edges != given.edges:
        lists = (
            f"{name} = [{', '.join(f'{edge:.12g}' for edge in own[1:-1])}]"
            for name, own in zip(AXES, needed.edges, strict=False)
            if len(own) > 2
        )
        keys.append(f"edges = {{ {', '.join(lists)} }}")
    return f"Set in [domain]: {' and '.join(keys)}" if keys else "Make it wider"


def unresolved_features(case: Case, typical: Mapping[str, float]) -> dict[str, str]:
    """Warnings by key. `typical` has a value for each scalar that its formulas hold for."""
    warnings, is_automatic = dict[str, str](), is_word(case.document["domain"].get("edges"), "auto")
    mend = ""
    for datum in (*case.formulas(), *_integrands(case)):
        if datum.key not in warnings and (found := _about_datum(datum, case, typical)):
            if isinstance(found, Narrow):
                mend = mend or _mend(case.domain, grid_for_data(case, typical))
                found = feature_warning(datum.key, case.domain, found.axis, found.place, mend)
            warnings[datum.key] = found
    for key, warning in doubts_in_time(case):
        warnings.setdefault(key, warning)
    for well in case.wells:
        if warning := well_warning(well, case.domain, is_automatic):
            warnings[f"wells.{well.name}"] = warning
    for layer in wall_layers(case):
        if warning := layer_warning(layer, case.domain, is_automatic):
            warnings.setdefault("flow.viscosity", warning)
    return warnings


def _integrands(case: Case) -> Iterator[Datum]:
    for name, formula in case.diagnostics.items():
        for variable, (kind, integrand, wall) in case.derived.items():
            if variable in formula.variables and kind in ("mean", "integral"):
                for face in case.domain.walls[wall] if wall else [None]:
                    yield Datum(f"diagnostics.{name}", integrand, face, role=Role.OUTPUT)


def _about_datum(datum: Datum, case: Case, typical: Mapping[str, float]) -> str | Narrow:
    whole = on_its_face(datum, case.domain)
    end = case.time.end if case.time and datum.role is not Role.INITIAL else 0.0
    for formula in () if whole.variables.isdisjoint(AXES) else with_fields(whole, typical):
        for time in telling_times(formula, end):
            # A Python function need not work anywhere but at the nodes.
            with tentatively():
                now = with_values(formula, {"t": time})
                for found in _examine(datum, formula, now, case, time):
                    return found
    return ""


def _examine(
    datum: Datum, formula: Formula, now: Formula, case: Case, time: float
) -> Iterator[str | Narrow]:
    domain = case.domain
    steady = list(places_of(formula, domain.bounds))
    fixed = [places for places in steady if places.is_flat]
    everywhere = (
        list(places_of(formula, domain.bounds, time)) if "t" in formula.variables else steady
    )
    may_be_narrow = not (case.exact or datum.role is Role.PATCH)
    if not (may_be_narrow or any(len(own.points[AXES[own.axis]]) for own in everywhere)):
        return
    across = telling_coordinates(now, domain, everywhere)
    for found in sorted(everywhere, key=lambda found: not found.is_flat):
        missed = off_the_edges(now, datum, domain, found, across)
        if len(missed[AXES[found.axis]]):
            flat = [
                off_the_edges(now, datum, domain, p, across)[AXES[p.axis]]
                for p in fixed
                if p.axis == found.axis
            ]
            yield jump_warning(datum, domain, found, missed, np.unique(np.concatenate([[], *flat])))
    if may_be_narrow:
        for a, axis in enumerate(make_axes(domain)):
            if AXES[a] in now.variables and (
                place := narrowest_feature(now, datum, domain, a, axis, across)
            ):
                # As in mean(x*C), an output need not be periodic.
                to_end = min(abs(place[0][AXES[a]] - end) for end in axis.bounds)
                is_wrap = axis.periodic and to_end < axis.length / axis.size
                if not (is_wrap and datum.role is Role.OUTPUT):
                    yield Narrow(a, *place)
