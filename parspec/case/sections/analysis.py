"""Reads [analysis], which the flags of the same names fill in."""

from functools import partial

from parspec.case.domain import Domain
from parspec.case.reader import Table, to_switch
from parspec.case.schema import Analysis


def read_analysis(table: Table, domain: Domain) -> Analysis:
    wavenumber, at, period = (
        table.optional(key, partial(table.to_number, key), None)
        for key in ("wavenumber", "at", "period")
    )
    is_travelling = table.optional("travelling", to_switch, False)
    if wavenumber is not None and domain.dimension == 3:
        table.report("wavenumber", "is for a third direction, and this case is 3D already")
    elif domain.axisymmetric and (wavenumber or 0) % 1:
        table.report(
            "wavenumber",
            f"counts the waves round the axis, so it must be whole, and not {wavenumber:g}",
        )
    if (at or 0) < 0:
        table.report("at", f"must not be negative, but is {at:g}")
    if period is not None and not period > 0:
        table.report("period", f"must be above 0, but is {period:g}")
    if is_travelling and not any(domain.periodic):
        table.report("travelling", "needs a periodic axis to travel along: set domain.periodic")
    if is_travelling and at is not None:
        table.report("travelling", "asks for a steady wave, and at for a state of a run. Give one")
    return Analysis(wavenumber and abs(wavenumber), at, period, is_travelling)
