"""The equation of one scalar f_i:

    ∂t stored + u·∇f_i − ∇·(Σ_j λ_j ∇f_j + D(u) ∇f_i) = source + max(q, 0) (injected − f_i)

On a face without a Dirichlet value, the diffusive flux into the box is flux − transfer · f_i.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

from parspec.arrays import Array, Value
from parspec.case.domain import Domain, Face
from parspec.case.names import gradient_name
from parspec.case.schema import Case, Scalar
from parspec.case.terms import across, entering, is_oblique, own_diffusion, wall_inlet, whole_source
from parspec.case.typical import typical_flow
from parspec.formulas.expression import ZERO, Formula, minus, over, plus, times
from parspec.formulas.ramps import with_ramps
from parspec.grid.grid import Grid
from parspec.grid.pointwise import Term, combine, is_zero, summed
from parspec.linear.operator import Row
from parspec.physics import well_posedness
from parspec.physics.coefficient import Coefficient, Evaluate, first_scalars, sample_tensor
from parspec.physics.continuity import Continuity
from parspec.physics.corners import line_weights, may_have_corners, weighted
from parspec.physics.dirichlet import Dirichlet
from parspec.physics.monotony import Monotony
from parspec.physics.outside import Outside
from parspec.physics.scales import Scales
from parspec.physics.state import Past
from parspec.physics.storage import Storage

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
    #: With entering fluid, or a stiff source that is linearised, it is source − Σ_j reaction_j f_j.
    reaction: dict[int, Value] = field(default_factory=dict)
    #: The scalar's own λ + D(u), if it depends on the direction. `diffusion` then has its mean.
    tensor: dict[tuple[int, int], Value] = field(default_factory=dict)
    #: The slopes of the stored amount with respect to other scalars.
    cross_capacity: dict[int, Value] = field(default_factory=dict)
    #: If a nonlinear amount is linearised, this takes the place of capacity · past in the load.
    past: Value | None = None


class Entering(NamedTuple):
    """Fluid that enters adds supply − rate · f, within the box or on a face."""

    rate: Coefficient
    supply: Coefficient


class Equation:
    def __init__(
        self,
        grid: Grid,
        case: Case,
        index: int,
        fluid: Continuity,
        scales: Scales,
        widths: Mapping[str, Callable[[], float]],
    ) -> None:
        """`widths` are those of each scalar's ramps."""
        scalars, names, scalar = case.scalars, case.scalar_names, case.scalars[index]
        self._grid, self.scalar, self.name, self.index = grid, scalar, scalar.name, index
        typical = typical_flow(case)
        sampled = partial(Coefficient, grid, scalars=names, typical={"p": typical["p"]})
        self.storage = Storage(grid, case, index, scales)
        self.capacity = self.storage.capacity
        source = whole_source(case, scalar, fluid.wells.spread, fluid.supplies, mean := fluid.mean)
        self.source = sampled(with_ramps(source, widths), scalar.key("source"))
        self.diffusion = {
            names.index(name): sampled(formula, scalar.diffusion_key(name), typical=typical)
            for name, formula in scalar.diffusion.items()
        }
        if len(self.diffusion) == 1 and may_have_corners(grid, scalar.diffusion.values()):
            first = self.diffusion[index](0.0, first_scalars(grid, case))
            if weights := line_weights(grid, first):
                own = own_diffusion(replace(scalar, dispersivity=()), grid.dimension)
                scalar = replace(scalar, tensor=weighted(grid, own, weights))
        self.molecular = self.tensor = sample_tensor(
            grid, scalar.tensor, scalar.key("diffusivity"), names, typical
        )
        self.dispersivity = [
            sampled(d, scalar.key("dispersivity")) for d in dict.fromkeys(scalar.dispersivity)
        ]
        if scalar.dispersivity:
            whole = own_diffusion(scalar, grid.dimension)
            self.tensor = sample_tensor(grid, whole, f"the dispersion of {scalar.name}", names)
        self.monotony = None
        if any(index in own.slopes_taken for own in (self.diffusion[index], *self.tensor.values())):
            slopes = [gradient_name(scalar.name, c) for c in range(grid.dimension)]
            law = [ZERO] * grid.dimension
            for (a, b), entry in own_diffusion(scalar, grid.dimension).items():
                for row, column in {(a, b), (b, a)}:
                    law[row] += entry * Formula(slopes[column])
            self.monotony = Monotony(
                law,
                slopes,
                lambda formula: sampled(formula, scalar.key("diffusivity")),
                f"with {scalar.key('diffusivity')}, the flux must rise with the gradient, or "
                "diffusion runs backwards. Its least slope must be above 0",
            )
        self.entering: dict[Face | None, Entering] = {}
        self.outside = Outside(grid, case, scalar, fluid.source_formula, mean)
        inlet = entering(
            case, scalar, fluid.source_formula, fluid.wells.spread, fluid.supplies, mean
        )
        if not inlet[0].is_zero:
            self.entering[None] = Entering(*(sampled(f, scalar.key("injected")) for f in inlet))
        values = {face: given for face, given in scalar.boundary.items() if given.kind == "value"}
        self.dirichlet = Dirichlet(grid, scalar.name, values)
        self.fixed = self.dirichlet.fixed
        self.flux: dict[Face, Coefficient] = {}
        self.transfer: dict[Face, Coefficient] = {}
        self.ambient: dict[Face, Coefficient] = {}
        leaks = set[tuple[int, Face]]()
        for face, given in scalar.boundary.items():
            key, flux = f"boundary.{face.name}.{scalar.name}", given.datum
            if given.kind == "transfer":  # h (ambient − f), whose second term is the operator's
                self.transfer[face] = sampled(with_ramps(given.transfer, widths), key, face=face)
                self.ambient[face] = sampled(given.datum, key, face=face)
                flux = times(given.transfer, given.datum)
            elif given.kind == "gradient":
                flux, unknown = _flux_of_gradients(scalars, scalar, face, case.domain)
                leaks |= {(names.index(name), face) for name in unknown}
            elif given.kind == "inflow":
                inlet = wall_inlet(given.datum, fluid.outflow_formula(face))
                self.entering[face] = Entering(*(sampled(mean(f), key, face=face) for f in inlet))
                flux = given.extra
            if given.kind != "value" and not flux.is_zero:
                flux = flux if given.kind == "transfer" else mean(flux)
                self.flux[face] = sampled(with_ramps(flux, widths), key, face=face)
        self.leaks = frozenset(leaks)
        #: Its source, and what its walls let in by diffusion.
        self.supplies = [self.source, *self.flux.values(), *self.transfer.values()]
        #: Whether its extremes can move outwards only by its supplies and the values of its data.
        self.has_maximum_principle = self.diffusion.keys() == {index} and (
            self.storage.is_plain or not self.storage.stored
        )
        #: The last rate, and its product with the capacity.
        self._mass: tuple[float, Value] = math.nan, 0.0

    def coefficients(self) -> list[Coefficient]:
        spreading = [*self.molecular.values(), *self.dispersivity, *self.tensor.values()]
        walls = [*self.transfer.values(), *self.flux.values(), *chain(*self.entering.values())]
        storing = [self.capacity, *self.storage.cross.values()]
        everything = [*storing, self.source, *self.diffusion.values(), *spreading, *walls]
        return list(dict.fromkeys(everything))

    def terms(self, value: Evaluate, known: Array | None = None) -> Terms:
        """Entering fluid replaces the unknown field, or with `known` scalars their own."""
        terms = Terms(
            value(self.capacity),
            {j: value(coefficient) for j, coefficient in self.diffusion.items()},
            value(self.source),
            {face: value(coefficient) for face, coefficient in self.flux.items()},
            {face: value(coefficient) for face, coefficient in self.transfer.items()},
        )
        terms.cross_capacity = {j: value(slope) for j, slope in self.storage.cross.items()}
        if self.tensor:
            found = {c: value(c) for c in dict.fromkeys(self.tensor.values())}
            terms.tensor = {place: found[c] for place, c in self.tensor.items()}
            axes = range(self._grid.dimension)
            terms.diffusion[self.index] = summed(
                [(1 / len(axes), terms.tensor[a, a]) for a in axes]
            )
        for face, inlet in self.entering.items():
            rate, supply = map(value, inlet)
            if known is not None:
                supply = supply - rate * inlet.rate.restrict(known[self.index])
            elif face:
                terms.transfer[face] = rate
            else:
                terms.reaction[self.index] = rate
            if face:
                terms.flux[face] = terms.flux.get(face, 0.0) + supply
            else:
                terms.source = supply if is_zero(terms.source) else terms.source + supply
        return terms

    def requirements(
        self, checked: well_posedness.Values, values: well_posedness.Values
    ) -> Iterator[well_posedness.Requirement]:
        """For the coefficients in `checked`, which are some of those in `values`."""
        yield from well_posedness.positive(self.capacity, checked)
        own = self.molecular or {(0, 0): self.diffusion[self.index]}
        if not checked.keys().isdisjoint(own.values()):
            may_vanish = bool(self.dispersivity) or not self.scalar.advected
            yield from well_posedness.definite(own, values, may_vanish)
        for length in self.dispersivity:
            yield from well_posedness.positive(length, checked, True)
        for transfer in self.transfer.values():
            yield from well_posedness.positive(transfer, checked, True, ".transfer")

    def row(self, terms: Terms, rate: float) -> Row:
        """The terms in the unknown fields, where ∂t f = rate · f − past."""
        if rate and (self.capacity.changes or rate != self._mass[0]):
            self._mass = rate, rate * terms.capacity
        axes = range(self._grid.dimension)
        diffusion: dict[int, Sequence[Value]] = {
            j: [c] * len(axes) for j, c in terms.diffusion.items()
        }
        if terms.tensor:
            diffusion[self.index] = [terms.tensor[a, a] for a in axes]
        reaction = terms.reaction
        for j, capacity in terms.cross_capacity.items() if rate else ():
            reaction = reaction | {j: reaction.get(j, 0.0) + rate * capacity}
        return Row(
            self.fixed,
            self._mass[1] if rate else 0.0,
            diffusion,
            self.scalar.advected,
            reaction,
            terms.transfer,
            self.leaks,
            {(self.index, a, b): value for (a, b), value in terms.tensor.items() if a != b},
        )

    def load(self, terms: Terms, past: Past, out: Array, explicit: Sums) -> None:
        """The known terms: capacity · past + source + explicit, and the walls' fluxes."""
        parts: list[Term] = [(w, terms.capacity, state.scalars[self.index]) for w, state in past]
        parts = parts if terms.past is None else [(terms.past,)]
        if self.scalar.advected:
            parts += [(weight, stack[self.index]) for weight, stack in explicit]
        combine(out, parts if is_zero(terms.source) else [*parts, (terms.source,)])
        for face, flux in terms.flux.items():
            self._grid.add_flux(face, flux, out)


def _flux_of_gradients(
    scalars: Sequence[Scalar], scalar: Scalar, face: Face, domain: Domain
) -> tuple[Formula, list[str]]:
    """Σ_j λ_j ∂f_j/∂n as far as the data give it, and the scalars whose gradient they do not.

    The scalar itself is among those if its gradient along the face drives a flux through it.
    """
    gradients = {
        s.name: s.boundary[face].datum for s in scalars if s.boundary[face].kind == "gradient"
    }
    tensors = {s.name: own_diffusion(s, domain.dimension) for s in scalars}
    outward = domain.normal(face)
    normal = {name: across(tensor, outward) for name, tensor in tensors.items()}
    tilted = {name for name, tensor in tensors.items() if is_oblique(tensor, outward)}
    implied = {}
    for other in scalars:  # a prescribed flux tells the one gradient in it that is not given
        cross, given = other.diffusion.keys() - {other.name}, other.boundary[face]
        if (
            given.kind == "flux"
            and other.advected
            and cross <= gradients.keys()
            and other.name not in tilted
        ):
            known = plus(*(times(other.diffusion[name], gradients[name]) for name in sorted(cross)))
            implied[other.name] = over(minus(given.datum, known), normal[other.name])
    slopes, row = gradients | implied, scalar.diffusion | {scalar.name: normal[scalar.name]}
    flux = plus(*(times(c, slopes.get(name, ZERO)) for name, c in row.items()))
    return flux, [name for name in row if name not in slopes or name in tilted & {scalar.name}]
