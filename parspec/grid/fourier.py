"""A periodic axis: equally spaced nodes, and Fourier modes.

Modes are packed in half-complex order: the mean, then the real and imaginary part of each wave,
and last the highest mode (−1)^i if the number of nodes is even. That mode's derivative vanishes
at the nodes, so it would escape diffusion, and be a spurious mode of the pressure. D therefore
multiplies it by its wavenumber, which gives Dᵀ D the right eigenvalue for it.
"""

import importlib
import math
from collections.abc import Callable
from functools import cached_property, partial
from types import ModuleType

import numpy as np

from parspec import kernels
from parspec.arrays import Array
from parspec.grid.axis import Axis, Ends, Modes, upper_half
from parspec.grid.line_fourier import (
    BACKWARD,
    DERIVATIVE,
    FORWARD,
    HIGH_MODES,
    LineTransform,
    complex_plan,
    fft_flops,
    is_smooth,
    line_order,
    suits_lines,
)
from parspec.grid.lines import Dense, InPlace, LineMap, along

#: From this many nodes on, an FFT is faster than a matrix product: SciPy's, and the kernel's.
_FFT_FROM, _KERNEL_FROM = 160, 24


def uses_fft(size: int) -> bool:
    return size >= (_KERNEL_FROM if kernels.compiled else _FFT_FROM) and is_smooth(size)


def _fft() -> ModuleType:
    """It is slow to import, and the kernels make it needless."""
    return importlib.import_module("scipy.fft")


def _forward(array: Array) -> None:
    waves, size = _fft().rfft(array, axis=1), array.shape[1]
    array[:, 0], array[:, 1::2] = waves[:, 0].real, waves[:, 1:].real
    array[:, 2::2] = waves[:, 1 : (size + 1) // 2].imag


def _backward(array: Array) -> None:
    before, size, after = array.shape
    waves = np.zeros((before, size // 2 + 1, after), complex)
    waves[:, 0], waves.real[:, 1:] = array[:, 0], array[:, 1::2]
    waves.imag[:, 1 : (size + 1) // 2] = array[:, 2::2]
    array[...] = _fft().irfft(waves, size, axis=1, overwrite_x=True)


class _Compiled:
    """A transform, the high modes, or a derivative whose first wavenumber is `slope`."""

    def __init__(self, size: int, kind: int, slope: float = 0.0) -> None:
        self._plan = kind, slope, *complex_plan(size, size)
        self.flops = (1 + (kind >= DERIVATIVE)) * fft_flops(size)
        by_lines = kind == DERIVATIVE and suits_lines(size)
        self._of_lines = LineTransform(size, kind, slope) if by_lines else None

    def __call__(self, source: Array, out: Array) -> None:
        if self._of_lines and source.shape[2] == 1:
            self._of_lines(source, out)
        else:
            kernels.compiled.fourier(*self._plan, source, out, source.shape)


class FourierAxis(Axis):
    periodic = True

    def __init__(self, bounds: tuple[float, float], size: int) -> None:
        self.bounds, self.edges, self.block = bounds, np.array(bounds), size
        self.nodes = np.linspace(*bounds, size, endpoint=False)
        self.weights = self.gaps = np.full(size, self.length / size)
        self._wavenumbers = 2 * math.pi / self.length * ((np.arange(size) + 1) // 2)
        if size % 2 == 0:
            self.nyquist = (-1.0) ** np.arange(size)
        self.derivative, self.adjoint = (
            self._line(partial(self._differentiate, sign), DERIVATIVE, sign) for sign in (1, -1)
        )
        self.stiffness_diagonal = np.full(size, np.mean(self._wavenumbers**2))
        forward, backward = self._line(_forward, FORWARD), self._line(_backward, BACKWARD)
        self._modes = Modes(self._wavenumbers**2, forward, backward)
        self.spectrum, self.orders = forward, np.arange(size)
        self.powers = np.where(self._wavenumbers > 0, 2.0, 1.0) / size**2
        self.powers[-1] /= 2 - size % 2

    def _line(self, transform: Callable[[Array], None], kind: int, sign: int = 1) -> LineMap:
        if uses_fft(self.size) and kernels.compiled:
            return _Compiled(self.size, kind, sign * self._wavenumbers[1])
        return self._in_numpy(transform, kind)

    def _in_numpy(self, transform: Callable[[Array], None], kind: int) -> LineMap:
        line = InPlace(transform, (1 + (kind >= DERIVATIVE)) * fft_flops(self.size))
        return line if uses_fft(self.size) else Dense(along(line, np.eye(self.size)))

    def _differentiate(self, sign: int, array: Array) -> None:
        waves = _fft().rfft(array, axis=1)
        factors = 1j * sign * self._wavenumbers[1] * np.arange(waves.shape[1])
        if self.nyquist is not None:
            factors[-1] = self._wavenumbers[-1]
        waves *= factors[:, None]
        array[...] = _fft().irfft(waves, self.size, axis=1, overwrite_x=True)

    @cached_property
    def high_modes(self) -> LineMap:
        def keep(array: Array) -> None:
            waves = _fft().rfft(array, axis=1)
            waves *= upper_half(2 * np.arange(waves.shape[1]) / self.size)[:, None]
            array[...] = _fft().irfft(waves, self.size, axis=1, overwrite_x=True)

        return self._line(keep, HIGH_MODES)

    def modes(self, ends: Ends) -> Modes:
        return self._modes

    def modes_of_lines(self, ends: Ends) -> Modes:
        return self._line_modes if suits_lines(self.size) else self._modes

    @cached_property
    def _line_modes(self) -> Modes:
        """Their order is the same without the kernels, since the ranks' processors may differ."""
        places, signs = line_order(self.size)

        def forward(array: Array) -> None:
            _forward(array)
            array[...] = array[:, places] * signs[:, None]

        def backward(array: Array) -> None:
            array[:, places] = array * signs[:, None]
            _backward(array)

        maps = (
            LineTransform(self.size, kind) if kernels.compiled else self._in_numpy(twin, kind)
            for kind, twin in ((FORWARD, forward), (BACKWARD, backward))
        )
        return Modes(self._modes.eigenvalues[places], *maps)

    def interpolation(self, points: Array) -> Array:
        # The periodic sinc function: sin(n θ) / (n tan θ) for even n, sin(n θ) / (n sin θ) for odd.
        turns = np.subtract.outer(points, self.nodes) / self.length
        turns -= np.round(turns)
        kernel = np.sinc(self.size * turns) / np.sinc(turns)
        return kernel if self.nyquist is None else kernel * np.cos(math.pi * turns)
