"""Reads the box and the degrees of [domain]. `shape.py` and `elements.py` read the rest."""

from typing import Any

from parspec.arrays import AXES
from parspec.case.domain import Domain
from parspec.case.reader import REQUIRED, Table, as_list, to_choice

MAX_DEGREE = 4096
MAX_PERIODIC_NODES = 32768


def read_domain(table: Table) -> Domain:
    axes = tuple(AXES[: table.scope.dimension])

    def periodic_axes(raw: Any) -> list[str]:
        return [to_choice(name, axes) for name in as_list(raw)]

    periodic = table.read("periodic", periodic_axes, [], list[str]())
    table.scope.values["domain.periodic"] = str(sorted(periodic))
    limits = [MAX_PERIODIC_NODES if axis in periodic else MAX_DEGREE for axis in axes]
    degrees = table.per_axis(
        "degree", lambda raw: table.to_count("degree", raw, 2, max(limits)), REQUIRED, 2, True
    )
    # The degrees count as numbers: a sweep does not follow the parameters behind them.
    table.scope.values["domain.degree"] = str(list(degrees))
    table.scope.uses.pop("domain.degree", None)
    if any(degree > limit for degree, limit in zip(degrees, limits, strict=True)):
        table.report("degree", f"may be {MAX_DEGREE} at most along an axis with walls")
    return Domain(tuple(map(table.interval, axes)), degrees, tuple(a in periodic for a in axes))
