"""Anderson acceleration of a fixed-point iteration x ← G(x)."""

from collections import deque

import numpy as np

from parspec.arrays import Array
from parspec.grid.pointwise import add
from parspec.parallel.collective import agreed, total
from parspec.parallel.runtime import Comm


class Anderson:
    """With r = G(x) − x, take x ← G(x) − Σ γ_k ΔG_k for the γ that minimises |r − Σ γ_k Δr_k|."""

    def __init__(self, comm: Comm, metric: Array, depth: int) -> None:
        self._comm, self._metric, self._depth = comm, metric, depth
        self._last: tuple[Array, Array] | None = None
        self._differences: deque[tuple[Array, Array]] = deque(maxlen=depth)
        self._gram = np.empty((0, 0))

    def improve(self, change: Array, image: Array) -> None:
        """Replace `image`, which is G(x) = x + change, by the next iterate."""
        residual = change * self._metric
        if self._last:
            self._differences.append((residual - self._last[0], image - self._last[1]))
        self._last = residual, image.copy()
        if not self._differences:
            return
        basis = [difference for difference, _ in self._differences]
        fresh, right = total(
            self._comm, [[np.vdot(a, b) for a in basis] for b in (basis[-1], residual)]
        )
        self._gram = np.pad(self._gram[1 - self._depth :, 1 - self._depth :], (0, 1))
        self._gram[-1] = self._gram[:, -1] = fresh
        sizes = np.sqrt(self._gram.diagonal()) + 1e-300
        gram = self._gram / sizes / sizes[:, None]
        gamma = np.linalg.lstsq(gram, right / sizes, rcond=1e-10)[0] / sizes
        gamma = agreed(self._comm, gamma)
        for weight, (_, difference) in zip(gamma, self._differences, strict=True):
            add(image, -float(weight), difference)
