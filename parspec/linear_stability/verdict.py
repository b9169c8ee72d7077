"""Whether a steady state is stable, from its spectrum."""

import math
from enum import Enum

from parspec.diagnostics.resolution import COARSE
from parspec.linear_stability.modes import mode_tail
from parspec.linear_stability.spectrum import Freedom, Spectrum
from parspec.linear_stability.turing import turing_wavelength
from parspec.steady_state.linearisation import Linearisation

#: A mode whose spectral tail is above this may stand for a finer one that grows.
_UNRESOLVED = 0.1
#: A mode that decays within this part of alpha/inertia is a flow that coasts to a halt. It does so
#: whatever its shape, so no grid need resolve it.
_COASTING = 0.05


class Verdict(Enum):
    STABLE, UNSTABLE, NEUTRAL, UNDECIDED = "stable", "unstable", "neutral", "undecided"

    @property
    def is_stable(self) -> bool:
        return self in (Verdict.STABLE, Verdict.NEUTRAL)


def judge(linear: Linearisation, spectrum: Spectrum) -> tuple[Verdict, str]:
    """The verdict, and a warning that gives the reason if it is undecided or doubtful."""
    grid, mode = linear.grid, spectrum.decisive[0]
    growth, tail, warning = mode.eigenvalue.real, mode_tail(linear, mode), ""
    if spectrum.is_rough:
        warning = f"the eigenvalues lie close together, and are known only to {spectrum.margin:.1g}"
    if tail.size > COARSE and not math.isclose(-growth, spectrum.drag_rate, rel_tol=_COASTING):
        warning = "for the leading mode, " + tail.advice(grid.domain)
        # An eigenvalue errs by about the energy in the highest modes, times their rate of decay.
        waves = max(
            t * a.size * grid.shortest_side / side
            for t, a, side in zip(tail.by_axis, grid.axes, grid.sides, strict=True)
        )
        rates = dict(zip(linear.model.transport.names, linear.point.diffusive_rates, strict=True))
        error = waves**2 * (rates.get(tail.field) or linear.point.flow_rate(tail.field == "p"))
        hides_growth = tail.size > _UNRESOLVED and growth <= spectrum.margin
        if hides_growth or error > abs(growth) > spectrum.margin:
            return Verdict.UNDECIDED, warning
    if growth > spectrum.margin:
        return Verdict.UNSTABLE, warning
    if spectrum.doubt or (spectrum.is_rough and growth >= -spectrum.margin):
        return Verdict.UNDECIDED, spectrum.doubt or warning
    if wavelength := turing_wavelength(linear.in_plane):
        return Verdict.UNDECIDED, (
            f"reactions and unequal diffusion would make waves about {wavelength:.3g} long grow "
            "(Turing's instability), which the grid is too coarse for. Raise domain.degree"
        )
    is_conserved = any(mode.freedom is Freedom.AMOUNT for mode in spectrum.modes)
    return (
        Verdict.NEUTRAL if is_conserved or growth >= -spectrum.margin else Verdict.STABLE,
        warning,
    )
