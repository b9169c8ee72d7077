"""The leading eigenvalues of a steady state, and the verdict on its stability.

A search near a shift to the right of the likely rates finds them. A second, with a shift beyond
all possible rates, checks that no eigenvalue lies further right than the first one found.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from parspec.analysis.conserved import stored
from parspec.analysis.eigensolver import BRIEF, FULL, ROUGH, Pair, beyond, nearest
from parspec.analysis.jacobian import Jacobian, Linearisation
from parspec.analysis.rates import hidden_wave, rates_of
from parspec.analysis.resolution import COARSE, Tail, tail_of
from parspec.analysis.sliding import slides
from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.physics.state import State
from parspec.physics.stiffness import reaction_rate

#: So many more eigenvalues than were asked for are found, since nearest is not quite rightmost.
_EXTRA = 10
#: A shift is this much above the rate that it must exceed.
_BEYOND = 1.5
#: Eigenvalues below this part of the shift crowd together, and get a search with a smaller one.
_CROWDED = 1e-3
#: With inertia, the flow has modes without end near −alpha/inertia. They get such a search too, if
#: that is below this part of the shift.
_JAMMED = 0.3
#: A growth rate within this many tolerances of the eigensolver cannot be told from zero.
_NEUTRAL = 100.0
#: Two eigenvalues within this part of the shift are the same, found twice.
_SAME = 1e-7
#: A mode whose spectral tail is above this may stand for a finer one that grows.
_UNRESOLVED = 0.1
#: A mode that decays within this part of alpha/inertia is a flow that coasts to a halt. It does so
#: whatever its shape, so no grid need resolve it.
_COASTING = 0.05
#: A mode changes a conserved amount if it does so by this part of what it could.
_CHANGES_AMOUNT = 1e-3

Freedom = Literal["", "slides the pattern", "changes a conserved amount"]
Verdict = Literal["stable", "unstable", "neutral", "undecided"]


class Mode(NamedTuple):
    eigenvalue: complex
    #: Complex scalars, and with inertia then the velocity.
    vector: Array
    #: Why it is neutral whatever the parameters, if it is.
    freedom: Freedom


class Spectrum(NamedTuple):
    #: Largest real part first.
    modes: list[Mode]
    #: The least growth rate that can be told from zero.
    margin: float
    #: Why the search may have missed a growing mode, if it may.
    doubt: str
    #: Whether the leading eigenvalues lie too close together to be told apart.
    is_rough: bool

    @property
    def decisive(self) -> list[Mode]:
        """The modes that a parameter can make grow."""
        return [mode for mode in self.modes if not mode.freedom]

    @property
    def leading(self) -> complex:
        return self.decisive[0].eigenvalue

    def frequency(self, eigenvalue: complex) -> float:
        """Zero for a double real eigenvalue, which rounding splits far more than it moves it."""
        return abs(eigenvalue.imag) if abs(eigenvalue.imag) > _NEUTRAL * self.margin else 0.0


def spectrum_of(linear: Linearisation, count: int) -> Spectrum:
    """At least `count` modes, if they converge."""
    point, wanted = linear.point, count + _EXTRA
    rates = rates_of(linear, linear.model.darcy.inertia)
    shift = smallest = _BEYOND * rates.typical

    def classified(pairs: list[Pair]) -> list[Mode]:
        modes = (Mode(*pair, _freedom(linear, pair, shift)) for pair in pairs)
        return sorted(modes, key=lambda mode: (-mode.eigenvalue.real, -mode.eigenvalue.imag))

    def leading(modes: list[Mode]) -> complex | None:
        return next((mode.eigenvalue for mode in modes if not mode.freedom), None)

    slowest, braking = _BEYOND * float(point.diffusive_rates.min()), _BEYOND * rates.braking
    is_jammed = braking < _JAMMED * shift
    modes = classified(nearest(linear, shift, wanted, BRIEF if is_jammed else FULL))
    first = leading(modes)
    is_crowded = slowest < _CROWDED * shift and (first is None or abs(first) < _CROWDED * shift)
    if is_crowded or (is_jammed and len(modes) < wanted):
        slowest = min(slowest, braking)
        smallest = max(slowest, _BEYOND * first.real if first else 0.0)
        near = classified(nearest(linear, smallest, wanted))
        reach = max((abs(mode.eigenvalue - smallest) for mode in near), default=0) + _SAME * shift
        far = [mode for mode in modes if abs(mode.eigenvalue - smallest) > reach]
        modes = classified([Pair(*mode[:2]) for mode in near + far])
    effort = FULL
    if leading(modes) is None:  # a rough search may show that a smaller shift would part them
        effort, modes = ROUGH, classified(nearest(linear, smallest, wanted, ROUGH))
        closer = _BEYOND * (abs(leading(modes) or smallest) + ROUGH.tolerance * smallest)
        near = classified(nearest(linear, closer, wanted)) if closer < _JAMMED * smallest else []
        if leading(near) is not None:
            effort, modes, smallest = FULL, near, closer
    if (first := leading(modes)) is None:
        raise SolverError("no eigenvalue converged. Try -- -stability_eps_max_it 200")
    outer = _BEYOND * max(rates.utmost, first.real)
    missed = beyond(linear, outer, wanted, line=first.real + _SAME * outer)

    def is_new(value: complex) -> bool:
        return all(abs(value - mode.eigenvalue) > _SAME * outer for mode in modes)

    if new := [pair for pair in missed.pairs if is_new(pair.eigenvalue)]:
        modes = classified([*new, *(Pair(*mode[:2]) for mode in modes)])
    # A stiff source is a small difference of large terms.
    rounding = np.finfo(float).eps * reaction_rate(linear.grid, point.terms, linear.supplies)
    margin = _NEUTRAL * (effort.tolerance * smallest + rounding)
    growing = [value for value in missed.doubts if value.real > margin and is_new(value)]
    doubt = f"an eigenvalue near {growing[0]:.4g} would not converge" if growing else ""
    return Spectrum(modes, float(margin), doubt, effort is ROUGH)


def _freedom(linear: Linearisation, pair: Pair, shift: float) -> Freedom:
    point, scalars = linear.point, pair.vector[: len(linear.point.terms)]
    if abs(pair.eigenvalue) > _CROWDED * shift:
        return ""
    for amount in point.problem.amounts:  # every mode that is not neutral leaves it as it is
        change = [
            stored(linear.model, point.terms, amount.weights, p)
            for p in (scalars.real, scalars.imag)
        ]
        most = stored(linear.model, point.terms, abs(amount.weights), abs(scalars))
        if len(amount.members) > 1 and np.abs(change).max() > _CHANGES_AMOUNT * most:
            return "changes a conserved amount"
    return "slides the pattern" if slides(linear, scalars) else ""


def mode_tail(linear: Linearisation, mode: Mode) -> Tail:
    """Of the scalars that take a real part in the mode."""
    point, names = linear.point, linear.model.transport.names
    scalars = _normalised(linear, mode)[: len(names)]
    sizes = linear.grid.norms(abs(scalars))
    units = point.scales
    if not units.all():  # a scalar that is zero throughout has the unit that the eigensolver used
        units = Jacobian(linear, point.diffusive_rate).scaling().columns.ravel()
    # What the eigensolver leaves in a scalar that takes no part is noise, and rough.
    floors = (sizes / units).max() * units
    return tail_of(linear.grid, scalars.real, names, floors, is_mode=True)


def judge(linear: Linearisation, spectrum: Spectrum) -> tuple[Verdict, str]:
    """The verdict, and a warning that gives the reason if it is undecided or doubtful."""
    grid, mode = linear.grid, spectrum.decisive[0]
    growth, tail, warning = mode.eigenvalue.real, mode_tail(linear, mode), ""
    if spectrum.is_rough:
        warning = f"the eigenvalues lie close together, and are known only to {spectrum.margin:.1g}"
    braking = rates_of(linear, linear.model.darcy.inertia).braking
    if tail.size > COARSE and not math.isclose(-growth, braking, rel_tol=_COASTING):
        warning = "for the leading mode, " + tail.advice(grid.domain)
        # An eigenvalue errs by about the energy in the highest modes, times their rate of decay.
        waves = max(
            t * a.size * grid.shortest_side / a.length
            for t, a in zip(tail.by_axis, grid.axes, strict=True)
        )
        error = (
            waves**2 * linear.point.diffusive_rates[linear.model.transport.names.index(tail.field)]
        )
        hides_growth = tail.size > _UNRESOLVED and growth <= spectrum.margin
        if hides_growth or error > abs(growth) > spectrum.margin:
            return "undecided", warning
    if growth > spectrum.margin:
        return "unstable", warning
    if spectrum.doubt or (spectrum.is_rough and growth >= -spectrum.margin):
        return "undecided", spectrum.doubt or warning
    if wavelength := hidden_wave(linear):
        return "undecided", (
            f"reactions and unequal diffusion would make waves about {wavelength:.3g} long grow "
            "(Turing's instability), which the grid is too coarse for. Raise domain.degree"
        )
    is_conserved = any(mode.freedom == "changes a conserved amount" for mode in spectrum.modes)
    return "neutral" if is_conserved or growth >= -spectrum.margin else "stable", warning


def _normalised(linear: Linearisation, mode: Mode) -> Array:
    """The largest scalar value becomes 1."""
    point, comm, vector = linear.point, linear.grid.comm, mode.vector
    scalars = vector[: len(point.terms)]
    peak = max(
        comm.allgather(scalars.flat[np.argmax(np.abs(scalars))]),
        key=lambda z: z.real**2 + z.imag**2,
    )
    return vector / (peak or 1)


def mode_fields(linear: Linearisation, mode: Mode) -> tuple[State, State]:
    """The real and imaginary parts of all its fields."""
    model, count, rate = linear.model, len(linear.point.terms), linear.point.diffusive_rate
    vector = _normalised(linear, mode)
    # The flow solves Darcy's law with ∂t u = λ u, written as rate · u − (rate − λ) u.
    past = (rate - mode.eigenvalue) * vector[count:]
    parts = model.new_state(), model.new_state()
    model.refresh()
    for state, part in zip(parts, (np.real, np.imag), strict=True):
        scalars = part(vector[:count]).copy()
        flow = linear.flow_change(scalars, rate, part(past).copy() if len(past) else None)
        state.fields[...] = flow.fields
        state.scalars[...] = scalars
    return parts
