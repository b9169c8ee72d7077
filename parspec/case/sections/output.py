"""Reads [output]."""

import math
from functools import partial
from typing import Any

import numpy as np

from parspec.case.domain import Domain
from parspec.case.reader import REQUIRED, Table, sized_list, to_seconds, to_switch
from parspec.case.schema import Output, Unit
from parspec.case.sections.shape import located
from parspec.errors import InputError, suggestion


def read_output(table: Table, domain: Domain) -> Output:
    probes = table.table("probes")

    def point(name: str) -> tuple[float, ...]:
        def convert(raw: Any) -> tuple[float, ...]:
            entries = sized_list(raw, domain.dimension, "the point's coordinates")
            place = [probes.to_number(name, entry) for entry in entries]
            found, is_inside = located(domain, np.array(place)[:, None])
            if not (is_inside.all() or (table.scope.box_names and not domain.map)):
                raise InputError(f"the point {place} is outside the domain")
            if domain.holes:
                found, (number,) = domain.holes.outside(found)
                if number:
                    raise InputError(
                        f"the point {place} lies in holes.{domain.holes.names[number - 1]}"
                    )
            return tuple(found.ravel().tolist())

        return probes.read(name, convert, REQUIRED, ())

    return Output(
        every=table.positive("every", math.inf),
        checkpoint_every=table.read("checkpoint_every", to_seconds, "30m", 1.0),
        probes={name: point(name) for name in probes.own_names()},
        profiles=table.read("profiles", to_switch, False, False),
        units=read_units(table.table("units")),
    )


def read_units(table: Table) -> dict[str, Unit]:
    def convert(name: str, raw: Any) -> Unit:
        if not isinstance(raw, list):
            if not isinstance(raw, str):
                raise InputError('must be a label such as "m", or with its size ["km", 1000]')
            return Unit(raw)
        label, given = sized_list(raw, 2, "a label and its size in the case's own unit")
        if not (size := table.to_number(name, given)) > 0:
            raise InputError(f"its size must be above 0, not {size:g}")
        return Unit(str(label), size)

    return {
        name: table.read(name, partial(convert, name), REQUIRED, Unit()) for name in table.entries
    }


def require_known_units(root: Table, quantities: list[str]) -> None:
    table, known = (
        root.table("output").table("units"),
        ["length", "time", "velocity", *quantities, *root.scope.names],
    )
    for name in table.entries.keys() - set(known) if not root.scope.problems else ():
        table.report(name, f"the case has no such quantity. {suggestion(name, known)}")
