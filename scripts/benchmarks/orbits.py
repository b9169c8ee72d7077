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
    """A run with steps h gives the period to C h³. A first one gives C, and the time by which the
    period has settled. So a second can be just fine enough, and just long enough.
    """
    seconds, summary, _ = timed(parspec.orbit, "roll", set=ROLL, count=1)
    period = summary["orbit"]["period"]
    print(f"orbit: {seconds:.1f} s; the period errs by {abs(period / PERIOD - 1):.1e}", flush=True)
    steps = {"end": 2.5, "step": period / 200, "scheme": "imex3"}
    ends, lengths = _periods(timed(parspec.run, "roll", set=ROLL | {"time": steps})[2])
    lacks = abs(lengths / (last := lengths[-20:].mean()) - 1)
    is_clear = (ends > 0.5) & (lacks > 100 * ACCURACY)
    slope, start = np.polyfit(ends[is_clear], np.log(lacks[is_clear]), 1)
    steps["step"] *= (ACCURACY / abs(last / period - 1)) ** (1 / 3)
    steps["end"] = (np.log(ACCURACY) - start) / slope
    taken, _, series = timed(parspec.run, "roll", set=ROLL | {"time": steps})
    print(
        f"a run to t = {steps['end']:.2f}: {taken:.1f} s; the period errs by "
        f"{abs(_periods(series)[1][-1] / period - 1):.1e}; ratio {taken / seconds:.1f}"
    )


if __name__ == "__main__":
    for part in (wavenumber, orbit):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
