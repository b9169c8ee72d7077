"""The Fourier modes of a contiguous line of n = 16 m values, in the order that is fastest to find.

Let z_j be the eight values from place 16 j on, plus i times the next eight, and Z_k their transform
over j. With w = exp(−2πi / n), the wave f = k + 2 m q is a sum over the eight phases l:

    X_f = Σ_l exp(−2πi l q / 8) T_k[l],    T_k = A_k Z_k + B_k conj(Z_(m−k))
    A_k[l] = w^(l k) (1 − i w^(8 k)) / 2,    B_k[l] = w^(l k) (1 + i w^(8 k)) / 2

So all but the last sum work on whole vectors. The modes lie as [q, real or imaginary part, k]. The
places of k = 0 hold the waves q m instead, with the highest mode for the mean's imaginary part.
"""

import math

import numpy as np

from parspec import kernels
from parspec.arrays import Array
from parspec.grid.pointwise import aligned

PHASES = 8
FORWARD, BACKWARD, DERIVATIVE, HIGH_MODES = range(4)
RADICES = (8, 4, 2, 3, 5, 7, 11)
#: A shorter line would leave most lanes empty.
_LEAST_NODES = 96


def is_smooth(size: int) -> bool:
    """Whether the radices make it up."""
    return math.prod(RADICES) ** 16 % size == 0


def suits_lines(size: int) -> bool:
    return size >= _LEAST_NODES and size % (2 * PHASES) == 0 and is_smooth(size)


def _radices(size: int) -> list[int]:
    """The eights come last, where they need no twiddle factors. 4 × 4 is faster than 8 × 2."""
    if size == 1:
        return []
    radix = next(r for r in RADICES if size % r == 0 and (r, size % 32) != (8, 16))
    return [*_radices(size // radix), radix]


def complex_plan(size: int, count: int) -> tuple[Array, Array]:
    """The roots of unity; and the places of so many waves, followed by the radices."""
    radices, places, waves, rest = _radices(size), np.zeros(count, np.int64), np.arange(count), size
    for radix in radices:
        rest //= radix
        places += waves % radix * rest
        waves //= radix
    return np.exp(-2j * math.pi * np.fft.fftfreq(size)), np.append(places, radices)


def line_order(size: int) -> tuple[Array, Array]:
    """For each mode, its place in half-complex order, and its sign there."""
    m = size // (2 * PHASES)
    q, is_imaginary, k = np.ogrid[:PHASES, :2, :m]
    waves = np.where(k > 0, k + 2 * m * q, m * q)
    places = 2 * np.minimum(waves, size - waves) - 1 + is_imaginary
    places[0, :, 0] = 0, size - 1
    return places.ravel(), np.where(is_imaginary & (2 * waves > size), -1.0, 1.0).ravel()


def _first_wave(kind: int, m: int, slope: float) -> Array:
    """What takes the place of A_0 and B_0. Z_0 is the line folded onto a period of 16."""
    waves = np.fft.rfft(np.eye(2 * PHASES), axis=0)
    modes = np.vstack([waves.real[:-1], waves.real[-1], waves.imag[1:-1]])
    across = np.fft.fft(np.eye(PHASES))
    across = np.block([[across.real, -across.imag], [across.imag, across.real]])
    if kind == FORWARD:
        return across.T @ modes / PHASES
    matrix = np.linalg.solve(modes, across / PHASES)
    if kind == DERIVATIVE:
        factors = m * np.append(1j * slope * np.arange(PHASES), abs(slope) * PHASES)
        matrix = np.fft.irfft(factors[:, None] * waves, axis=0)
    return matrix / m


class LineTransform:
    """Forward, backward, or a derivative whose first wavenumber is `slope`."""

    def __init__(self, size: int, kind: int, slope: float = 0.0) -> None:
        self._m = m = size // (2 * PHASES)
        k, sign, phase = np.ogrid[:m, -1:2:2, :PHASES]
        turn = -2j * math.pi * k / size
        table = np.exp(turn * phase) * (1 + 1j * sign * np.exp(turn * PHASES))
        table /= size if kind == BACKWARD else 2
        twiddles, first = aligned((m, 2, 2, PHASES)), aligned((2 * PHASES, 2 * PHASES))
        twiddles[:, :, 0], twiddles[:, :, 1] = table.real, table.imag
        first[...] = _first_wave(kind, m, slope).T
        self._plan = kind, 2 * slope / size, *complex_plan(m, m + 1), twiddles, first
        self.flops = (1 + (kind == DERIVATIVE)) * fft_flops(size)

    def __call__(self, source: Array, out: Array) -> None:
        kernels.compiled.line_fourier(*self._plan, source, out, len(source), self._m)


def fft_flops(size: int) -> float:
    """For each node, by the usual count."""
    return 2.5 * math.log2(size)
