"""The error of a grid, from a diagnostic's values d, d₁ and d₂ on it and on two finer ones.

Where a field has a corner, the error falls only as a power N^−p of the degree. Then

    (d₁ − d₂) / (d − d₂) = (N₁^−p − N₂^−p) / (N^−p − N₂^−p),     error = (d − d₂) / (1 − (N / N₂)^p)

Spectral convergence shows as a large p, and so the error is d − d₂.
"""

from collections.abc import Sequence

import numpy as np

from parspec.case.load import finer
from parspec.case.schema import Case

#: The powers that are tried. A checkerboard with a contrast of 100 has about the least.
_POWERS = np.geomspace(0.25, 100, 200)


def finer_grids(case: Case) -> list[Case]:
    return [finer(case, 0.5), finer(case)]


def grid_error(case: Case, values: Sequence[float]) -> float:
    """`values` are those of the case, and of its `finer_grids`."""
    own, middle, fine = values
    if own == fine or not np.isfinite(values).all():
        return own - fine
    ratios = [np.divide(case.domain.degrees, c.domain.degrees).min() for c in finer_grids(case)]
    left, last = (ratio**_POWERS for ratio in ratios)
    part = (middle - fine) / (own - fine)
    if part >= 1:  # no convergence shows at all, as among rounding errors
        return middle - fine
    return float((own - fine) / (1 - last[np.argmin(abs((left - last) / (1 - last) - part))]))
