"""Reads [wells]."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from parspec.arrays import AXES
from parspec.case.reader import REQUIRED, Table, sized_list
from parspec.case.schema import PAPER_SCALARS, Domain, Scalar, Well
from parspec.errors import InputError
from parspec.formulas.expression import ZERO

_OWN_KEYS = ("at", "radius", "rate")


def read_wells(
    table: Table, domain: Domain, scalars: list[Scalar], remarks: list[str]
) -> Iterator[Well]:
    for name in table.own_names():
        well, names = table.table(name), [scalar.name for scalar in scalars]
        rate, carried, added = well.optional_formula("rate", {"t"}), {}, {}
        may_inject = bool(rate.variables) or rate.value > 0
        for key in set(_OWN_KEYS) & set(names):
            table.report(name, f"the scalar {key} has the name of a well's key; rename it")
        for key in well.entries.keys() & PAPER_SCALARS.keys() - set(names):
            well.report(key, f"the case has no [{PAPER_SCALARS[key].section}] section")
        for scalar in scalars:
            if isinstance(well.entries.get(scalar.name), dict):
                added[scalar.name] = well.table(scalar.name).formula("rate", {"t"})
            elif scalar.name in well:
                carried[scalar.name] = well.formula(scalar.name, {"t"})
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
                remarks.append(
                    f"if wells.{name} injects, its fluid has {scalar.name} = 0, the default"
                )
        yield replace(read_site(well, name, domain), rate=rate, carried=carried, added=added)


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
            if low < domain.bounds[a][0] or high > domain.bounds[a][1]:
                raise InputError(f"{AXES[a]} = {entry} is outside the domain")
            extent.append((low, high))
        return tuple(extent)

    extent = table.read("at", convert, REQUIRED, domain.bounds)
    return Well(name, extent, table.positive("radius"), ZERO, {}, {})
