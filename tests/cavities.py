"""Cavities with holes, which several tests share."""

from support import box

CIRCLE = {"centre": [0.5, 0.5], "radius": 0.2}
BLOCK = {"where": "abs(x - 0.5) < 0.15 and abs(y - 0.5) < 0.15"}


def hot_hole(hole, degree, rayleigh=100):
    """In a cold unit square."""
    return box(
        degree,
        parameters={"Ra": rayleigh},
        holes={"core": hole},
        flow={"inertia": 0, "force": [0, "Ra*T"]},
        heat={"diffusivity": 1},
        boundary={"all": {"T": 0}, "core": {"T": 1}},
        diagnostics={"heat": "integral(flux_T, core)"},
    )


def heat(result):
    return result.summary["diagnostics"]["heat"]
