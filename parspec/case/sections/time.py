"""Reads [time]."""

import math
from typing import Any

from parspec.case.reader import REQUIRED, Table, is_word
from parspec.case.schema import Time
from parspec.errors import InputError
from parspec.formulas.expression import Formula

#: The IMEX schemes, and the CFL numbers at which they are stable with a margin.
STABLE_CFL = {"imex2": 0.5, "imex3": 0.3}
#: The default of `time.tolerance`.
TOLERANCE = 1e-4


def read_time(table: Table) -> Time:
    def step(raw: Any) -> Formula | None:
        if is_word(raw, "auto"):
            return None
        formula = table.to_formula("step", raw, {"t"})
        first = formula({"t": 0.0})
        if not first > 0:
            raise InputError(f'must be above 0, or "auto", but is {first:g} at t = 0')
        return formula

    schemes = ("bdf2", "euler") if is_word(table.entries.get("step"), "auto") else ("euler", "bdf2")
    scheme = table.choice("scheme", (*schemes, *STABLE_CFL))
    table.scope.values["time.scheme"] = scheme
    return Time(
        end=table.positive("end"),
        step=table.read("step", step, REQUIRED, None),
        scheme=scheme,
        cfl=table.positive("cfl", STABLE_CFL.get(scheme, math.inf)),
        tolerance=table.positive("tolerance", TOLERANCE, below=1),
        max_step=table.positive("max_step", math.inf),
    )
