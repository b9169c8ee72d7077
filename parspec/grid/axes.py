"""The axes of a domain."""

from functools import lru_cache

from parspec.case.schema import Domain
from parspec.grid.axis import Axis


def make_axes(domain: Domain) -> tuple[Axis, ...]:
    return tuple(map(_axis, domain.bounds, domain.degrees, domain.periodic))


@lru_cache(maxsize=12)
def _axis(bounds: tuple[float, float], degree: int, periodic: bool) -> Axis:
    if periodic:
        from parspec.grid.fourier import FourierAxis  # the FFT is slow to import

        return FourierAxis(bounds, degree)
    from parspec.grid.legendre import LegendreAxis

    return LegendreAxis(bounds, degree)
