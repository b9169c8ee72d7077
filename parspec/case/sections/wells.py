"""Reads [wells]."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parspec.arrays import AXES
from parspec.case.reader import REQUIRED, Table, sized_list, to_choice
from parspec.case.schema import PAPER_SCALARS, Domain, Scalar, Well, reading_names
from parspec.case.sections.shape import located
from parspec.case.wells import is_within
from parspec.errors import InputError
from parspec.formulas.expression import ZERO

_OWN_KEYS = ("at", "radius", "rate")
#: A screen lies in a hole if so many points along it do.
_ALONG = 65
_SHARES = ("even", "permeability")


def read_wells(
    table: Table, domain: Domain, scalars: list[Scalar], probes: list[str], remarks: list[str]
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
    return Well(name, extent, table.positive("radius"), ZERO, {}, {})
