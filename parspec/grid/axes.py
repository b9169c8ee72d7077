"""The axes of a domain."""

from functools import lru_cache

from parspec.case.domain import Domain
from parspec.grid.axis import Axis, Once

#: Enough for the coarse and fine grids of a steady search in 3D.
_KEPT = 12


class AxisStore:
    """Builds axes, and keeps the latest. The ranks that share one ask for the same in turn."""

    def __init__(self, once: Once) -> None:
        self._once = once
        self._axis = lru_cache(maxsize=_KEPT)(self._build)

    def axes(self, domain: Domain) -> tuple[Axis, ...]:
        poles = domain.pole, None, None
        return tuple(map(self._axis, domain.edges, domain.degrees, domain.periodic, poles))

    def _build(
        self, edges: tuple[float, ...], degree: int, periodic: bool, pole: float | None
    ) -> Axis:
        if pole is not None:
            from parspec.grid.radial import RadialAxis

            return RadialAxis(edges, degree, pole, self._once)
        if periodic:
            from parspec.grid.fourier import FourierAxis  # the FFT is slow to import

            return FourierAxis((edges[0], edges[1]), degree)
        from parspec.grid.legendre import LegendreAxis

        return LegendreAxis(edges, degree, self._once)


#: The axes of a domain, for this process alone.
make_axes = AxisStore(lambda work: work()).axes
