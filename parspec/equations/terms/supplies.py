"""What is added to a scalar f:

within the box:  source + max(q, 0) (injected − f)
on a wall:       flux + transfer (ambient − f) + max(−u·n, 0) (inflow − f)
"""

from collections.abc import Iterator

from parspec.equations.symbols import Symbols
from parspec.equations.term import Term


def terms(s: Symbols) -> Iterator[Term]:
    for equation in s.physics.transport.equations:
        name, f = equation.name, s.field(equation.name)
        yield Term(name, source=s.of(equation.source))
        for face, flux in equation.flux.items():  # transfer · ambient is among these
            yield Term(name, source=s.of(flux), face=face)
        for face, transfer in equation.transfer.items():
            yield Term(name, source=-s.of(transfer) * s.on(face, f), face=face)
        for place, (rate, supply) in equation.entering.items():
            yield Term(name, source=s.of(supply) - s.of(rate) * s.on(place, f), face=place)
