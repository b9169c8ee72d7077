"""What the searches for a zero of a growth rate share."""

import math
from collections.abc import Iterable

from parspec.linear_stability.spectrum import Spectrum

#: A step goes this far past a secant's root, so as to bracket it.
OVERSHOOT = 1.2
#: At a true crossing the growth rate is below this part of its change across the bracket.
#: Otherwise the eigenvalues have only changed places, or the state has jumped to another branch.
CROSSES = 1e-3


def secant_reach(old: Spectrum, new: Spectrum, indices: Iterable[int]) -> float:
    """In units of the distance between two spectra: how much further a secant first carries the
    growth rate of one of these decisive modes across zero.
    """
    reach, common = math.inf, min(len(old.decisive), len(new.decisive))
    for k in (k for k in indices if 0 <= k < common):
        before, now = (abs(spectrum.decisive[k].eigenvalue.real) for spectrum in (old, new))
        if before - now > new.margin:
            reach = min(reach, now / (before - now))
    return reach
