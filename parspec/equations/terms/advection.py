"""Advection,  u·∇f.

The skew-symmetric form is the mean of that and  ∇·(u f) − f ∇·u,  with ∇·u from the fluid's
balance.
"""

from collections.abc import Iterator

from parspec.case.names import NORMAL_SPEED
from parspec.equations.symbols import Part, Symbols, dot
from parspec.equations.term import Term
from parspec.formulas.expression import ZERO


def terms(s: Symbols) -> Iterator[Term]:
    for name in (scalar.name for scalar in s.case.scalars if scalar.advected):
        f, u = s.field(name), s.velocity
        carried = dot(u, s.gradient(name))
        if s.case.solver.advection != "skew":
            # The mean flow along a line would make its highest Fourier mode grow or decay.
            waves = s.highest_waves.items()
            undone = {a: dot(u, s.across(a)) * wave * s.highest(name, a) for a, wave in waves}
            yield Term(name, source=-carried, highest=undone)
            continue
        stores = s.physics.fluid.stores and Part.FLOW in s.part
        expansion = s.fluid_source() - (s.storing("p") if stores else ZERO)
        yield Term(name, source=0.5 * (f * expansion - carried), flux=[0.5 * f * v for v in u])
        for face in s.case.domain.faces:
            yield Term(name, source=-0.5 * s.on(face, f) * s.flow(NORMAL_SPEED, face), face=face)
