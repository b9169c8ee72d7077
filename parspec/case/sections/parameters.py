"""Reads [parameters]."""

from parspec.case.reader import Table
from parspec.case.schema import PAPER_SCALARS
from parspec.errors import InputError

MAX_CHAIN = 50


def read_parameters(table: Table) -> dict[str, float]:
    """Parameters may be formulas of one another, in any order."""
    # In a case without heat, T is often a transmissivity.
    scope, names = table.scope, table.own_names(free=PAPER_SCALARS)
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
