"""The equation of one scalar f_i:

    capacity ∂t f_i + u·∇f_i − Σ_j ∇·(λ_j ∇f_j) = source

On a face without a Dirichlet value, the diffusive flux into the box is flux − transfer · f_i.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from parspec.arrays import Array, Value
from parspec.case.expression import ZERO, Formula, minus, over, plus, times
from parspec.case.schema import Face, Scalar
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine, is_zero
from parspec.linear.operator import Row, are_same
from parspec.physics import posedness
from parspec.physics.coefficient import Coefficient, Evaluate
from parspec.physics.prescribed import Prescribed

#: A sum of weights times stacks of fields.
Sums = Sequence[tuple[float, Array]]


@dataclass(eq=False)
class Terms:
    """The values of an equation's coefficients. The equation is linear in each."""

    capacity: Value
    diffusion: dict[int, Value]
    source: Value
    flux: dict[Face, Value]
    transfer: dict[Face, Value]
    #: Where a stiff source is linearised, it is source − Σ_j reaction_j f_j.
    reaction: dict[int, Value] = field(default_factory=dict)


class Equation:
    def __init__(self, grid: Grid, scalars: Sequence[Scalar], index: int) -> None:
        scalar, names = scalars[index], [scalar.name for scalar in scalars]
        self._grid, self.scalar, self.name, self.index = grid, scalar, scalar.name, index
        sampled = partial(Coefficient, grid, scalars=names)
        self.capacity = sampled(scalar.capacity, scalar.key("capacity"))
        self.source = sampled(scalar.source, scalar.key("source"))
        self.diffusion = {
            names.index(name): sampled(formula, scalar.diffusion_key(name))
            for name, formula in scalar.diffusion.items()
        }
        values = {face: given for face, given in scalar.boundary.items() if given.kind == "value"}
        self.prescribed = Prescribed(grid, scalar.name, values)
        self.fixed = self.prescribed.fixed
        self.flux: dict[Face, Coefficient] = {}
        self.transfer: dict[Face, Coefficient] = {}
        self.ambient: dict[Face, Coefficient] = {}
        leaks = set[tuple[int, Face]]()
        for face, given in scalar.boundary.items():
            key, flux = f"boundary.{face.name}.{scalar.name}", given.datum
            if given.kind == "transfer":  # h (ambient − f), whose second term is the operator's
                self.transfer[face] = sampled(given.transfer, key, face=face)
                self.ambient[face] = sampled(given.datum, key, face=face)
                flux = times(given.transfer, given.datum)
            elif given.kind == "gradient":
                flux, unknown = _flux_of_gradients(scalars, scalar, face)
                leaks |= {(names.index(name), face) for name in unknown}
            if given.kind != "value" and not flux.is_zero:
                self.flux[face] = sampled(flux, key, face=face)
        self.leaks = frozenset(leaks)
        self._mass: tuple[Value, ...] = ()

    def coefficients(self) -> list[Coefficient]:
        walls = [*self.transfer.values(), *self.flux.values()]
        return [self.capacity, self.source, *self.diffusion.values(), *walls]

    def terms(self, value: Evaluate) -> Terms:
        return Terms(
            value(self.capacity),
            {j: value(coefficient) for j, coefficient in self.diffusion.items()},
            value(self.source),
            {face: value(coefficient) for face, coefficient in self.flux.items()},
            {face: value(coefficient) for face, coefficient in self.transfer.items()},
        )

    def requirements(self, values: posedness.Values) -> Iterator[posedness.Requirement]:
        yield from posedness.positive(self.capacity, values)
        yield from posedness.positive(self.diffusion[self.index], values, not self.scalar.advected)
        for transfer in self.transfer.values():
            yield from posedness.positive(transfer, values, True, ".transfer")

    def row(self, terms: Terms, rate: float) -> Row:
        """The terms in the unknown fields, where ∂t f = rate · f − past."""
        if not are_same([rate, terms.capacity], self._mass[:2]):  # so that solvers can tell
            self._mass = rate, terms.capacity, rate * terms.capacity if rate else 0.0
        return Row(
            self.fixed,
            self._mass[2],
            {j: [value] * self._grid.dimension for j, value in terms.diffusion.items()},
            self.scalar.advected,
            terms.reaction,
            terms.transfer,
            self.leaks,
        )

    def load(self, terms: Terms, past: Sums, out: Array, explicit: Sums) -> None:
        """The known terms: capacity · past + source + explicit, and the fluxes through
        the walls.
        """
        parts: list[Term] = [(weight, terms.capacity, stack[self.index]) for weight, stack in past]
        if self.scalar.advected:
            parts += [(weight, stack[self.index]) for weight, stack in explicit]
        combine(out, parts if is_zero(terms.source) else [*parts, (terms.source,)])
        for face, flux in terms.flux.items():
            self._grid.add_flux(face, flux, out)


def _flux_of_gradients(
    scalars: Sequence[Scalar], scalar: Scalar, face: Face
) -> tuple[Formula, list[str]]:
    """Σ_j λ_j ∂f_j/∂n as far as the data give it, and the scalars whose gradient they do not."""
    gradients = {
        s.name: s.boundary[face].datum for s in scalars if s.boundary[face].kind == "gradient"
    }
    implied = {}
    for other in scalars:  # a prescribed flux tells the one gradient in it that is not given
        own, cross = other.diffusion[other.name], other.diffusion.keys() - {other.name}
        if other.boundary[face].kind == "flux" and other.advected and cross <= gradients.keys():
            given = plus(*(times(other.diffusion[name], gradients[name]) for name in sorted(cross)))
            implied[other.name] = over(minus(other.boundary[face].datum, given), own)
    known = gradients | implied
    flux = plus(*(times(c, known.get(name, ZERO)) for name, c in scalar.diffusion.items()))
    return flux, [name for name in scalar.diffusion if name not in known]
