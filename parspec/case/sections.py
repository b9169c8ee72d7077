"""Reads each section of a case into its part of the schema."""

import math
from typing import Any

from parspec.arrays import AXES
from parspec.case.expression import Formula
from parspec.case.reader import (
    REQUIRED,
    Table,
    is_word,
    sized_list,
    to_choice,
    to_seconds,
    to_switch,
)
from parspec.case.schema import (
    Condition,
    Domain,
    Face,
    Flow,
    Output,
    Solver,
    Time,
)
from parspec.case.tensors import read_tensor
from parspec.errors import InputError

MAX_DEGREE = 4096
MAX_PERIODIC_NODES = 32768
MAX_CHAIN = 50
#: The IMEX schemes, and the CFL numbers at which they are stable with a margin.
_CFL = {"imex2": 0.5, "imex3": 0.3}
#: The form of the operator that a preconditioner works on.
_OPERATOR_OF = {
    "ilu": "assembled",
    "block": "assembled",
    "tensor": "matrix-free",
    "low-order": "matrix-free",
}


def read_parameters(table: Table) -> dict[str, float]:
    """Parameters may be formulas of one another, in any order."""
    scope, names = table.scope, table.own_names()
    scope.names |= dict.fromkeys(names)
    pending = set(names)
    chain: list[str] = []

    def define(name: str) -> None:
        if name in chain:
            circle = " -> ".join([*chain[chain.index(name) :], name])
            raise InputError(f"is defined in a circle: {circle}")
        if name not in pending:
            return
        if len(chain) >= MAX_CHAIN:
            raise InputError(f"is defined through more than {MAX_CHAIN} later parameters")
        pending.remove(name)
        chain.append(name)
        scope.names[name] = table.read(name, lambda raw: table.to_formula(name, raw), None, None)
        chain.pop()

    scope.define = define
    for name in names:
        define(name)
    return {name: formula.value for name, formula in scope.names.items() if formula}


def read_domain(table: Table) -> Domain:
    axes = tuple(AXES[: table.scope.dimension])

    def periodic_axes(raw: Any) -> list[str]:
        return [to_choice(name, axes) for name in (raw if isinstance(raw, list) else [raw])]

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


def read_flow(table: Table, domain: Domain, boundary: dict[Face, Condition]) -> Flow:
    scope = table.scope
    inertia = table.formula("inertia", (), 1).value
    if inertia < 0:
        table.report("inertia", f"must not be negative, but is {inertia:g}")
    return Flow(
        inertia,
        alpha=read_tensor(table, "alpha", scope.everything, 1, domain),
        force=table.formulas("force", scope.everything, 0),
        initial=table.formulas("initial", scope.position_time, 0),
        boundary=boundary,
        forchheimer=table.optional_formula("forchheimer", scope.everything),
        source=table.optional_formula("source", scope.position_time),
    )


def read_time(table: Table) -> Time:
    def step(raw: Any) -> Formula | None:
        if is_word(raw, "auto"):
            return None
        formula = table.to_formula("step", raw, {"t"})
        first = formula({"t": 0.0})
        if not first > 0:
            raise InputError(f'must be above 0, or "auto", but is {first:g} at t = 0')
        return formula

    scheme = table.choice("scheme", ("euler", "bdf2", *_CFL))
    table.scope.values["time.scheme"] = scheme
    return Time(
        end=table.positive("end"),
        step=table.read("step", step, REQUIRED, None),
        scheme=scheme,
        cfl=table.positive("cfl", _CFL.get(scheme, math.inf)),
        tolerance=table.positive("tolerance", 1e-4, below=1),
        max_step=table.positive("max_step", math.inf),
    )


def read_solver(table: Table) -> Solver:
    operator = table.choice("operator", ("auto", "assembled", "matrix-free"))
    preconditioner = table.choice("preconditioner", ("auto", *_OPERATOR_OF))
    if operator == "auto":
        operator = _OPERATOR_OF.get(preconditioner, "matrix-free")
    elif operator == "matrix-free" and _OPERATOR_OF.get(preconditioner) == "assembled":
        table.report("preconditioner", f'{preconditioner} needs operator = "assembled"')
    if operator == "assembled" and preconditioner == "auto":
        preconditioner = "ilu"
    tolerance = table.positive("tolerance", 1e-8, below=1)
    if tolerance < 1e-14:
        table.report("tolerance", "must be at least 1e-14, which is the size of rounding errors")

    def iterations(raw: Any) -> int:
        return table.to_count("max_iterations", raw, 1, 10**6)

    return Solver(
        operator,
        preconditioner,
        tolerance,
        iteration=table.choice("iteration", ("anderson", "picard")),
        max_iterations=table.read("max_iterations", iterations, 100, 1),
        advection=table.choice("advection", ("auto", "convective", "skew")),
        converged=table.optional("converged", to_switch, False),
    )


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
