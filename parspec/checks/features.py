"""Finds what a grid cannot see in a case's data: jumps off its edges, and features too narrow.

It looks at the formulas between the nodes, so it needs no solution, and only one process.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from parspec.arrays import AXES
from parspec.case.schema import Case, Datum, Role, on_its_face
from parspec.case.wall_layers import wall_layers
from parspec.checks.jumps import jump_warning, off_the_edges
from parspec.checks.narrow import feature_warning, layer_warning, narrowest_feature, well_warning
from parspec.checks.sampling import telling_coordinates, telling_times, with_fields
from parspec.checks.schedule import doubts_in_time
from parspec.errors import tentatively
from parspec.formulas.discontinuities import places_of
from parspec.formulas.expression import Formula, with_values
from parspec.grid.axes import make_axes


def unresolved_features(case: Case, typical: Mapping[str, float]) -> dict[str, str]:
    """Warnings by key. `typical` has a value for each scalar that its formulas hold for."""
    warnings: dict[str, str] = {}
    for datum in (*case.formulas(), *_integrands(case)):
        if datum.key not in warnings and (warning := _about_datum(datum, case, typical)):
            warnings[datum.key] = warning
    for key, warning in doubts_in_time(case):
        warnings.setdefault(key, warning)
    for well in case.wells:
        if warning := well_warning(well, case.domain):
            warnings[f"wells.{well.name}"] = warning
    for layer in wall_layers(case):
        if warning := layer_warning(layer, case.domain):
            warnings.setdefault("flow.viscosity", warning)
    return warnings


def _integrands(case: Case) -> Iterator[Datum]:
    for name, formula in case.diagnostics.items():
        for variable, (kind, integrand, face) in case.derived.items():
            if variable in formula.variables and kind in ("mean", "integral"):
                yield Datum(f"diagnostics.{name}", integrand, face, role=Role.OUTPUT)


def _about_datum(datum: Datum, case: Case, typical: Mapping[str, float]) -> str:
    whole = on_its_face(datum, case.domain)
    end = case.time.end if case.time and datum.role is not Role.INITIAL else 0.0
    for formula in () if whole.variables.isdisjoint(AXES) else with_fields(whole, typical):
        for time in telling_times(formula, end):
            # A Python function need not work anywhere but at the nodes.
            with tentatively():
                now = with_values(formula, {"t": time})
                if warning := next(_examine(datum, formula, now, case, time), ""):
                    return warning
    return ""


def _examine(
    datum: Datum, formula: Formula, now: Formula, case: Case, time: float
) -> Iterator[str]:
    domain = case.domain
    steady = list(places_of(formula, domain.bounds))
    fixed = [places for places in steady if places.is_flat]
    everywhere = (
        list(places_of(formula, domain.bounds, time)) if "t" in formula.variables else steady
    )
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
    if not (case.exact or datum.role is Role.PATCH):
        for a, axis in enumerate(make_axes(domain)):
            if AXES[a] in now.variables and (
                place := narrowest_feature(now, datum, a, axis, across)
            ):
                # As in mean(x*C), an output need not be periodic.
                to_end = min(abs(place[0][AXES[a]] - end) for end in axis.bounds)
                is_wrap = axis.periodic and to_end < axis.length / axis.size
                if not (is_wrap and datum.role is Role.OUTPUT):
                    yield feature_warning(datum.key, domain, a, *place)
