"""Finds a travelling wave from an oscillating mode of a state without a pattern.

The wave is followed outwards in its amplitude, at the case's own parameters. An artificial growth
rate makes it steady at each amplitude, and where that rate is 0 it is a true solution. So the wave
may be stable or not.
"""

from functools import partial

import numpy as np

from parspec.arrays import Array
from parspec.errors import SolverError
from parspec.linear_stability.modes import whole_modes
from parspec.linear_stability.spectrum import Mode, spectrum_of
from parspec.nonlinear.newton import Newton
from parspec.physics.state import State
from parspec.steady_state.bordered import Bordered, Hold, Iterate, Number
from parspec.steady_state.drift import data_are_uniform, is_travelling, pins_for
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation, SteadyProblem
from parspec.steady_state.search import (
    Report,
    find_steady,
    newton_settings,
    solve_in_place,
    with_flow,
)
from parspec.system.frame import sliding

#: The first amplitude, the longest step in it, the shortest, and the last, as parts of the scales.
_FIRST, _LONGEST, _SHORTEST, _LAST = 0.005, 0.03, 5e-4, 1.0
#: So many of the leading modes are looked at.
_MODES = 6
#: A part of a mode that is below this is none.
_SOME = 1e-3


def _both_ways(linear: Linearisation, whole: Array) -> list[tuple[Array, float]]:
    """The parts of a mode that go as e^(−i k ξ) and e^(i k ξ) along a periodic axis, with their
    sizes. They are  v ± i/k ∂v/∂ξ.  It is empty if the mode varies along none.
    """
    grid, scalars = linear.grid, linear.unknowns.scalars

    def size(fields: Array) -> float:
        return float(np.linalg.norm(grid.norms(abs(fields[scalars]))))

    def slope(a: int) -> Array:
        parts = (
            np.array([sliding(grid, a, f) for f in own.copy()]) for own in (whole.real, whole.imag)
        )
        return next(parts) + 1j * next(parts)

    slopes = {a: slope(a) for a, axis in enumerate(grid.axes) if axis.periodic}
    for a in sorted(slopes, key=lambda a: -size(slopes[a]))[:1]:
        if (wavenumber := size(slopes[a]) / size(whole)) * grid.axes[a].length > 1:
            parts = (whole + way * slopes[a] / wavenumber for way in (1j, -1j))
            return [(part, size(part) / size(whole)) for part in parts]
    return []


def one_way(linear: Linearisation, mode: Mode) -> Array | None:
    """The real part of a mode that only travels: forwards, if it has such a part."""
    parts = _both_ways(linear, next(whole_modes(linear, [mode])))
    parts = parts[:: 1 if mode.eigenvalue.imag > 0 else -1]
    return next((np.ascontiguousarray(part.real) for part, size in parts if size > _SOME), None)


def standing(linear: Linearisation, whole: Array) -> Array:
    """Without a pattern in the state, any mixture of the two ways is a mode. This is the
    even one.
    """
    parts = [] if pins_for(linear.point) else _both_ways(linear, whole)
    is_uniform = all(
        data_are_uniform(linear.model, a, linear.point.scalars)
        for a, axis in enumerate(linear.grid.axes)
        if axis.periodic
    )
    if not (parts and is_uniform and min(size for _, size in parts) > _SOME):
        return whole
    return np.sum([part / size for part, size in parts], axis=0)


def find_wave(problem: SteadyProblem, start: State, report: Report, is_close: bool) -> Evaluation:
    """A state that does not travel, if the search finds no other."""
    try:
        found = find_steady(problem, start, report, is_close)
    except SolverError:
        if wave := _wave_near(with_flow(problem, start), report):
            return wave
        raise
    return found if is_travelling(found) else _wave_near(found, report) or found


def _wave_near(point: Evaluation, report: Report) -> Evaluation | None:
    """Of the least damped mode that oscillates, once the point's pattern is averaged away."""
    steady, grid, fields = point.steady, point.grid, point.fields.copy()
    for a, axis in ((a, axis) for a, axis in enumerate(grid.axes) if axis.periodic):
        fields[...] = [grid.contract(a, np.full(axis.size, 1 / axis.size), own) for own in fields]
    base = find_steady(steady, point.unknowns.named(fields), lambda line: None, True)
    spectrum = spectrum_of(linear := Linearisation(base), _MODES)
    for mode in (own for own in spectrum.decisive if spectrum.frequency(own.eigenvalue)):
        if (shape := one_way(linear, mode)) is not None:
            report(f"following a wave out of the mode with the eigenvalue {mode.eigenvalue:.6g}")
            return _outwards(
                base, shape / base.relative_size(shape[base.unknowns.scalars]), mode, report
            )
    return None


def _outwards(base: Evaluation, shape: Array, mode: Mode, report: Report) -> Evaluation | None:
    steady, settings, rate = base.steady, newton_settings(base.model), abs(mode.eigenvalue)
    grid, scalars = base.grid, base.unknowns.scalars
    weights = np.divide(1, base.scales**2, out=0 * base.scales, where=base.scales > 0)
    row = np.zeros((base.unknowns.count, *grid.shape))
    row[scalars] = np.multiply.outer(weights, grid.weights / grid.volume) * shape[scalars]

    def at(hold: Hold, fields: Array, numbers: list[float]) -> Evaluation:
        frame = hold.frame(numbers)._replace(growth=rate * numbers[-1], base=base.fields)
        return steady.at(fields.ravel(), (), frame)

    amplitude, step, fields, slope = 0.0, _FIRST, base.fields, shape
    growth, frame = mode.eigenvalue.real / rate, None
    while amplitude < _LAST and step >= _SHORTEST:
        guess = fields + step * slope
        hold = Hold(steady.at(guess.ravel().copy(), (), frame))
        equations = Bordered(partial(at, hold), guess, [*hold.numbers, Number(growth, row)])
        try:
            root: Iterate = Newton(equations, steady.solvers.steady, settings).solve(
                equations.start()
            )
            if not is_travelling(last := root.point.require_well_posed()):
                return None
            if root.numbers[-1] * growth <= 0:
                share = growth / (growth - root.numbers[-1])
                share = share if amplitude else share**0.5  # the rate starts as a parabola
                near = steady.at((fields + share * (last.fields - fields)).ravel())
                return solve_in_place(near, settings)[0]
        except SolverError:
            step /= 2
            continue
        amplitude, growth, slope = amplitude + step, root.numbers[-1], (last.fields - fields) / step
        report(
            f"at the amplitude {amplitude:.3g}, the wave would grow at the rate {growth * rate:.4g}"
        )
        fields, frame, step = last.fields, last.frame, min(2 * step, _LONGEST)
    return None
