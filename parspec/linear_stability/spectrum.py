"""The leading eigenvalues of a steady state.

A search near a shift to the right of the likely rates finds them. A second, with a shift beyond
all possible rates, checks that no eigenvalue lies further right than the first one found.
"""

from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.linear_stability.eigensolver import (
    BLUR,
    BRIEF,
    FULL,
    ROUGH,
    Effort,
    Pair,
    beyond,
    effort_for,
    nearest,
)
from parspec.linear_stability.symmetry import is_translation
from parspec.physics.stiffness import reaction_rate
from parspec.steady_state.conserved import largest_stored, stored
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.rates import rates_of

#: So many more eigenvalues than were asked for are found, since nearest is not quite rightmost.
_EXTRA = 10
#: A shift is this much above the rate that it must exceed.
_BEYOND = 1.5
#: One shift serves both searches if they would differ by less than this factor.
_ONE_SHIFT = 1.6
#: Eigenvalues below this part of the shift crowd together, and get a search with a smaller one.
_CROWDED = 1e-3
#: A shift of this part of the last is worth another search, where eigenvalues would not converge.
#: That is expected with inertia, since the flow has modes without end near −alpha/inertia.
_NEARER = 0.3
#: A growth rate within this many tolerances of the eigensolver cannot be told from zero.
_NEUTRAL = 100.0
#: Two eigenvalues within this part of the shift are the same, found twice.
_SAME = 1e-7
#: Enough modes are known once so many of them decay.
_DECAYING = 4
#: A mode changes a conserved amount if it does so by this part of what it could.
_CHANGES_AMOUNT = 1e-3


class Freedom(Enum):
    """Why a mode is neutral whatever the parameters. The values are what the log says."""

    TRANSLATION = "slides the pattern"
    AMOUNT = "changes a conserved amount"
    PHASE = "shifts the orbit in time"


class Mode(NamedTuple):
    eigenvalue: complex
    #: As in a `Pair`.
    vector: Array
    shift: float
    freedom: Freedom | None


class Spectrum(NamedTuple):
    #: Largest real part first.
    modes: list[Mode]
    #: The least growth rate that can be told from zero.
    margin: float
    #: Why the search may have missed a growing mode, if it may.
    doubt: str
    #: Whether the leading eigenvalues lie too close together to be told apart.
    is_rough: bool
    #: As in `Rates`: alpha/inertia, where the modes of a flow without viscosity crowd.
    drag_rate: float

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


def spectrum_of(linear: Linearisation, count: int, full: Effort = FULL) -> Spectrum:
    """At least `count` modes, if they converge."""
    point, wanted = linear.point, count + _EXTRA
    rates = rates_of(plane := linear.in_plane, linear.model.darcy.inertia)
    is_one = rates.utmost < _ONE_SHIFT * rates.typical
    shift = smallest = _BEYOND * (rates.utmost if is_one else rates.typical)

    def classified(pairs: Sequence[Pair | Mode]) -> list[Mode]:
        modes = (p if isinstance(p, Mode) else Mode(*p, _freedom(linear, p, shift)) for p in pairs)
        return sorted(modes, key=lambda mode: (-mode.eigenvalue.real, -mode.eigenvalue.imag))

    def leading(modes: list[Mode]) -> complex | None:
        return next((mode.eigenvalue for mode in modes if not mode.freedom), None)

    slowest = _BEYOND * min(point.slowest_rate, rates.drag_rate)
    effort, modes = BRIEF if _BEYOND * rates.drag_rate < _NEARER * shift else full, list[Mode]()
    while True:  # each round has a shift nearer to the leading eigenvalues
        found = nearest(linear, smallest, wanted, effort)
        near = classified(found.pairs)
        reach = max((abs(mode.eigenvalue - smallest) for mode in near), default=0) + _SAME * shift
        modes = classified([*near, *(m for m in modes if abs(m.eigenvalue - smallest) > reach)])
        first, is_cut_short = leading(modes), effort is BRIEF and len(modes) < wanted
        if is_cut_short or max(slowest, abs(first or 0)) < _CROWDED * smallest:
            nearer = max(slowest, _BEYOND * first.real if first else 0.0)
        elif first is None:  # a rough search may show what shift would part them
            rough = classified(nearest(linear, smallest, wanted, ROUGH).pairs)
            nearer = _BEYOND * (abs(leading(rough) or smallest) + ROUGH.tolerance * smallest)
            if not _SAME * slowest < nearer < _NEARER * smallest:
                effort, modes = ROUGH, rough
                break
        else:
            break
        smallest, effort = nearer, full
    if (first := leading(modes)) is None:
        raise SolverError("no eigenvalue converged. Try -- -stability_eps_max_it 200")

    outer = _BEYOND * max(rates.utmost, first.real)
    seen = found.seen if outer == smallest and effort is full else None
    missed = beyond(linear, outer, wanted, first.real + _SAME * outer, seen)

    def is_new(value: complex, part: float = _SAME) -> bool:
        return all(abs(value - mode.eigenvalue) > part * outer for mode in modes)

    if new := [pair for pair in missed.pairs if is_new(pair.eigenvalue)]:
        modes = classified([*new, *modes])
    # A stiff source is a small difference of large terms.
    rounding = np.finfo(float).eps * reaction_rate(linear.grid, point.terms, plane.supplies)
    # The leading eigenvalues converge first, and so are as exact as the solves.
    error = effort.tolerance if effort is ROUGH else max(FULL.tolerance, effort.inner_rtol / 10)
    margin = _NEUTRAL * (error * smallest + rounding)
    growing = [value for value in missed.doubts if value.real > margin and is_new(value, BLUR)]
    doubt = f"an eigenvalue near {growing[0]:.4g} would not converge" if growing else ""
    return Spectrum(modes, float(margin), doubt, effort is ROUGH, rates.drag_rate)


def deciding_spectrum(linear: Linearisation) -> Spectrum:
    """With all the unstable modes, and some more."""
    for count in (2, 16, 64):
        spectrum = spectrum_of(linear, count, effort_for(linear.model.case.solver.tolerance))
        decaying = sum(mode.eigenvalue.real <= 0 for mode in spectrum.decisive)
        if len(spectrum.decisive) < count or decaying >= _DECAYING:
            break
    return spectrum


def _freedom(linear: Linearisation, pair: Pair, shift: float) -> Freedom | None:
    point, scalars = linear.point, pair.vector[: len(linear.point.terms)]
    if abs(pair.eigenvalue) > _CROWDED * shift or not len(scalars) or linear.wavenumber:
        return None
    for amount in point.steady.amounts:  # every mode that is not neutral leaves it as it is
        change = [
            stored(linear.model, point.terms, amount.weights, p)
            for p in (scalars.real, scalars.imag)
        ]
        most = largest_stored(linear.model, point.terms, amount.weights, scalars)
        if len(amount.members) > 1 and np.abs(change).max() > _CHANGES_AMOUNT * most:
            return Freedom.AMOUNT
    return Freedom.TRANSLATION if is_translation(linear, scalars) else None
