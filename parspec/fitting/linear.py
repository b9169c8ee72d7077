"""The least-squares problem near one point: its best step, and what it can and cannot tell.

With the weighted residuals r and their derivatives J, the step is −(JᵀJ)⁻¹ Jᵀ r, and the
covariance is s² (JᵀJ)⁻¹. Both come from the singular values of J, with columns of unit length.
"""

import numpy as np

from parspec.arrays import Array

#: The derivatives are right to about a tenth of this, so a smaller singular value may be 0.
_RESOLVED = 1e-3
#: A parameter that changes the values by less than this part of their size, when it changes by its
#: own size, has an effect that the solver's tolerance hides.
_FELT = 1e-5
#: A parameter has a part in a combination if its weight there exceeds this.
_INVOLVED = 0.03


class Linearised:
    def __init__(self, slopes: Array, size: float) -> None:
        """`size` is the norm of the weighted values."""
        lengths = np.linalg.norm(slopes, axis=0)
        self.is_felt = lengths > _FELT * size
        self._lengths = np.where(self.is_felt, lengths, size or 1.0)
        count, unit = len(lengths), slopes / self._lengths * self.is_felt
        padded = np.vstack([unit, np.zeros((count, count))])  # there may be fewer values than that
        left, self._singular, self._right = np.linalg.svd(padded, full_matrices=False)
        self._left, self._kept = left[: len(slopes)], self._singular > _RESOLVED
        self.rank = int(self._kept.sum())
        #: Of the parameters, each of which the data leave free, alone or with others.
        self.is_free = np.linalg.norm(self._right[~self._kept], axis=0) > _INVOLVED
        self._inverse = (self._right[self._kept] / self._singular[self._kept, None]) / self._lengths
        self.slopes = slopes

    def held(self) -> Array:
        """The derivatives, with a row for each parameter below. Those rows hold what is free."""
        kept = self._left * self._singular * self._kept @ self._right
        return np.vstack([kept, self._right * ~self._kept[:, None]]) * self._lengths

    def step(self, residuals: Array) -> Array:
        return np.asarray(-(residuals @ self._left[:, self._kept]) @ self._inverse)

    def covariance(self) -> Array:
        """For s = 1."""
        found = self._inverse.T @ self._inverse
        return np.where(self.is_free | self.is_free[:, None], np.nan, found)
