"""The cost of a wavenumber against the 2D eigenvalues, and of an orbit against a run that
settles.
"""

import statistics
import sys
import tempfile
import time

import numpy as np
from scipy.interpolate import CubicSpline

import parspec
from parspec import examples

#: Independent values for the roll at Ra = 420.
PERIOD, ACCURACY = 0.011278109, 1e-7
ROLL = {"Ra": 420, "domain.degree": 40}


def timed(command, case, **options):
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        result = command(examples.document(case), folder, quiet=True, **options)
        return time.perf_counter() - start, result.summary, result.series


def wavenumber():
    cylinder, viscous = {"domain.axisymmetric": True}, {"flow.viscosity": 0.01, "Ra": 55}
    for label, case, changes, waves in (
        ("a roll", "roll", {}, 4),
        ("a cylinder", "onset", cylinder, 2),
        ("a viscous layer", "onset", viscous, 2),
        ("a viscous cylinder", "onset", viscous | cylinder, 2),
    ):
        pairs = [
            [timed(parspec.stability, case, set=changes, wavenumber=k)[0] for k in (None, waves)]
            for _ in range(3)
        ]
        ratio = statistics.median(b / a for a, b in pairs)
        print(f"{label}: {pairs[-1][0]:.2f} s in the plane; ratio {ratio:.2f}", flush=True)


def _periods(series):
    """When each ends, and its length, between the maxima of Nu."""
    late = series["time"] > 0.05
    slope = CubicSpline(series["time"][late], series["Nu"][late]).derivative()
    peaks = [own for own in slope.roots(extrapolate=False) if slope(own, 1) < 0]
    return np.array(peaks[1:]), np.diff(peaks)


def orbit():
    """A run with steps h gives the period to C h³. Two short ones give C, and the time by which the
    period has settled, so the cost of one that meets the accuracy follows from its number of steps.
    """
    seconds, summary, _ = timed(parspec.orbit, "roll", set=ROLL, count=1)
    period = summary["orbit"]["period"]
    print(f"orbit: {seconds:.1f} s; the period errs by {abs(period / PERIOD - 1):.1e}", flush=True)
    for parts in (400, 800):
        step = period / parts
        changes = ROLL | {"time": {"end": 1, "step": step, "scheme": "imex3"}}
        taken, summary, series = timed(parspec.run, "roll", set=changes)
        ends, lengths = _periods(series)
        error = abs(lengths[-1] / period - 1)
        settled = ends[np.flatnonzero(abs(lengths / lengths[-1] - 1) > ACCURACY)[-1]]
        cost = taken * settled * max(error / ACCURACY, 1) ** (1 / 3)
        print(
            f"{parts} steps a period: {taken:.1f} s, error {error:.1e}, settled at {settled:.2f}; "
            f"to {ACCURACY:g} it takes {cost:.0f} s; ratio {cost / seconds:.1f}",
            flush=True,
        )


if __name__ == "__main__":
    for part in (wavenumber, orbit):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
