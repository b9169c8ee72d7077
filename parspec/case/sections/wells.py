"""Reads [wells]."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parspec.arrays import AXES
from parspec.case.domain import Domain
from parspec.case.keys import BORE_KEYS
from parspec.case.names import motion_names, reading_names
from parspec.case.reader import REQUIRED, Table, sized_list, to_choice
from parspec.case.schema import PAPER_SCALARS, Bore, Flow, Scalar, Well
from parspec.case.sections.shape import located
from parspec.case.wells import is_within
from parspec.errors import InputError
from parspec.formulas.expression import ZERO

_OWN_KEYS = ("at", "radius", "rate")
#: A screen lies in a hole if so many points along it do.
_ALONG = 65
#: A Gaussian can stand for a bore that is no wider than its own radius over this.
_LEAST_RADIUS = 0.7
_MOST_SKIN = 500.0
_SHARES = ("even", "permeability")


def read_wells(
    table: Table,
    domain: Domain,
    flow: Flow,
    scalars: list[Scalar],
    probes: list[str],
    remarks: list[str],
) -> Iterator[Well]:
    names = [scalar.name for scalar in scalars]
    # A parameter or a field that has the name of a reading keeps its meaning.
    readings = reading_names(names, [*probes, *table.entries])
    allowed, unstated = {"t", *readings} - table.scope.names.keys(), dict[str, list[str]]()
    for name in table.own_names():
        well = table.table(name)
        rate, carried, added = well.optional_formula("rate", allowed), {}, {}
        may_inject = bool(rate.variables) or rate.value > 0
        for key in set(_OWN_KEYS) & set(names):
            table.report(name, f"the scalar {key} has the name of a well's key; rename it")
        for key in well.entries.keys() & PAPER_SCALARS.keys() - set(names):
            well.report(key, f"the case has no [{PAPER_SCALARS[key].section}] section")
        for scalar in scalars:
            if isinstance(well.entries.get(scalar.name), dict):
                added[scalar.name] = well.table(scalar.name).formula("rate", allowed)
            elif scalar.name in well:
                carried[scalar.name] = well.formula(scalar.name, allowed)
                if not (may_inject and scalar.advected):
                    why = (
                        f"{scalar.name} is not advected"
                        if may_inject
                        else "the well injects no fluid"
                    )
                    remarks.append(
                        f"wells.{name}.{scalar.name} has no effect, since {why}. To add it without "
                        f"fluid, write {scalar.name} = {{ rate = ... }}"
                    )
            if may_inject and scalar.advected and scalar.name not in carried:
                unstated.setdefault(scalar.name, []).append(name)
        share = _SHARES[0]
        if "share" not in names:  # a scalar of that name keeps the key
            share = well.optional("share", partial(to_choice, choices=_SHARES), share)
        site = read_site(well, name, domain)
        if site.bore and (reason := _obstacle_to_bore(site, domain, flow)):
            well.report("bore", reason)
        if site.bore and "share" in well and "share" not in names:
            remarks.append(f"wells.{name}.share has no effect, since its bore shares the rate out")
            share = _SHARES[0]
        yield replace(site, rate=rate, carried=carried, added=added, share=share)
    for own, (first, *others) in unstated.items():
        more = f". The same holds for {len(others)} more" * bool(others)
        remarks.append(f"if wells.{first} injects, its fluid has {own} = 0, the default{more}")


def read_site(table: Table, name: str, domain: Domain) -> Well:
    """A well that does nothing."""

    def convert(raw: Any) -> tuple[tuple[float, float], ...]:
        extent = []
        for a, entry in enumerate(sized_list(raw, domain.dimension, "the well's coordinates")):
            if isinstance(entry, list) and a < domain.dimension - 1:
                raise InputError("only the last, vertical coordinate may be a screen, [from, to]")
            ends = (
                sized_list(entry, 2, "the screen's ends")
                if isinstance(entry, list)
                else [entry] * 2
            )
            low, high = (table.to_number("at", end) for end in ends)
            if low > high:
                raise InputError(f"the screen must run upwards, not from {low:g} to {high:g}")
            is_box = not (domain.is_mapped or table.scope.box_names)
            if is_box and (low < domain.bounds[a][0] or high > domain.bounds[a][1]):
                raise InputError(f"{AXES[a]} = {entry} is outside the domain")
            extent.append((low, high))
        if domain.map and not is_within(extent, domain.map):
            raise InputError(f"{raw} is outside the domain")
        if domain.holes and (domain.map or not domain.is_mapped):
            places = located(domain, np.array([np.linspace(*ends, _ALONG) for ends in extent]))[0]
            if (numbers := domain.holes.outside(places)[1]).all():
                raise InputError(f"{raw} lies in holes.{domain.holes.names[numbers[0] - 1]}")
        return tuple(extent)

    extent = table.read("at", convert, REQUIRED, domain.bounds)
    if not (bore := _read_bore(table)):
        return Well(name, extent, table.positive("radius"), ZERO, {}, {})
    effective = bore.radius * math.exp(-bore.skin)
    radius = table.positive("radius") if "radius" in table else max(bore.radius, effective)
    if radius < _LEAST_RADIUS * effective:
        table.report(
            "radius", f"must be at least {_LEAST_RADIUS * effective:g} for this bore and skin"
        )
    return Well(name, extent, radius, ZERO, {}, {}, bore=bore)


def _read_bore(table: Table) -> Bore | None:
    keys = [key for key in BORE_KEYS if key in table and key not in table.scope.scalars]
    if "bore" not in keys:
        for key in keys:
            table.report(key, "needs the key bore, which is the well's real radius")
        return None
    skin, storage, start = (
        table.formula(key, ()).value if key in keys else None for key in BORE_KEYS[1:]
    )
    if (storage or 0) < 0:
        table.report("storage", f"must not be negative, but is {storage:g}")
    if start is not None and not storage:
        table.report("initial_pressure", "needs the casing's storage, or it would not last")
    if not abs(skin or 0) < _MOST_SKIN:
        table.report("skin", f"must lie within ±{_MOST_SKIN:g}")
        skin = None
    return Bore(table.positive("bore"), skin or 0.0, storage or 0.0, start)


def _obstacle_to_bore(well: Well, domain: Domain, flow: Flow) -> str:
    has_screen = well.extent[-1][0] < well.extent[-1][1]
    if domain.axisymmetric and well.extent[0][0] != 0:
        return "must lie on the axis, since any other well is a ring"
    if domain.dimension == 2 and not domain.axisymmetric and has_screen:
        return "in a vertical section a well is a trench. Use axisymmetric, plan view or 3D"
    if (domain.dimension == 3 or domain.axisymmetric) and not has_screen:
        return "needs a screen, as in at = [0, [10, 30]]"
    names = {name for own in flow.alpha.values() for name in own.variables}
    if flow.viscosity or any(name in motion_names(3) or "(" in name for name in names):
        return "needs Darcy's law round it: no viscosity, and no drag that follows the velocity"
    if well.bore and well.bore.storage and flow.storage.is_zero:
        return "with the casing's storage it needs flow.storage too, however small"
    return ""
