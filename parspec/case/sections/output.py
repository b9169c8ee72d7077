"""Reads [output]."""

import math
from typing import Any

from parspec.case.reader import REQUIRED, Table, sized_list, to_seconds, to_switch
from parspec.case.schema import Domain, Output
from parspec.errors import InputError


def read_output(table: Table, domain: Domain) -> Output:
    probes = table.table("probes")

    def point(name: str) -> tuple[float, ...]:
        def convert(raw: Any) -> tuple[float, ...]:
            entries = sized_list(raw, domain.dimension, "the point's coordinates")
            place = tuple(probes.to_number(name, entry) for entry in entries)
            if not all(
                low <= at <= high for at, (low, high) in zip(place, domain.bounds, strict=True)
            ):
                raise InputError(f"the point {list(place)} is outside the domain")
            return place

        return probes.read(name, convert, REQUIRED, ())

    return Output(
        every=table.positive("every", math.inf),
        checkpoint_every=table.read("checkpoint_every", to_seconds, "30m", 1.0),
        probes={name: point(name) for name in probes.own_names()},
        profiles=table.read("profiles", to_switch, False, False),
    )
