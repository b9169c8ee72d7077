"""The options of PETSc's SNES that Newton's method takes, under their usual names."""

from parspec.nonlinear.newton import Settings
from parspec.parallel.options import has_options
from parspec.parallel.runtime import PETSc


def with_options(settings: Settings, prefix: str) -> Settings:
    if not has_options(f"{prefix}snes_"):
        return settings
    given = PETSc.Options(f"{prefix}snes_")
    is_undamped = given.getString("linesearch_type", "") in ("basic", "none")
    return Settings(
        given.getReal("stol", settings.tolerance),
        given.getInt("max_it", settings.iterations),
        1.0 if is_undamped else settings.least_damping,
        settings.iterations if is_undamped else settings.leaps,
        given.hasName("monitor"),
        given.hasName("converged_reason"),
    )
