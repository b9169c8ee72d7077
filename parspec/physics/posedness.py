"""Finds data that are not finite or make the problem ill-posed, and names the place and time."""

from collections.abc import Iterator

import numpy as np

from parspec.case.expression import AXES, Array, Value
from parspec.case.schema import CAPACITY_KEYS, CROSS_KEYS, SECTIONS, Face
from parspec.errors import SolverError
from parspec.grid.grid import Grid
from parspec.physics.sampling import Coefficients, Key, face_of

#: What must hold, the value concerned, the complaint if it does not, and the face, if any.
Requirement = tuple[Array | bool, Value, str, Face | None]


class IllPosed(SolverError):
    """The case's data are at fault, at least for the fields at hand."""


def enforce(grid: Grid, time: float, requirements: list[Requirement]) -> None:
    """Raise on every rank if a requirement fails on one."""
    failure = None
    for order, (holds, value, complaint, face) in enumerate(requirements):
        if np.all(holds):
            continue
        variables = grid.face_variables(face) if face else grid.variables
        fails, values, *coordinates = np.broadcast_arrays(
            np.logical_not(holds), value, *(variables[name] for name in AXES[: grid.dimension])
        )
        if fails.any():
            node = np.unravel_index(np.argmax(fails), fails.shape)
            place = ", ".join(
                f"{n} = {c[node]:.6g}" for n, c in zip(AXES, coordinates, strict=False)
            )
            failure = order, f"{complaint}, but is {values[node]:.6g} at {place}, t = {time:.6g}"
            break
    failures = [found for found in grid.comm.allgather(failure) if found]
    if failures:
        raise IllPosed(min(failures, key=lambda found: found[0])[1])


def finite(value: Value, name: str, face: Face | None = None) -> Requirement:
    return np.isfinite(value), value, f"{name} must be a finite number", face


def key_name(key: Key, scalars: list[str]) -> str:
    """The key of the case file that a coefficient comes from."""
    kind, face = key[0], face_of(key)
    if face:
        return f"boundary.{face.name}.{kind if kind == 'u_normal' else scalars[key[1]]}"
    if kind in ("alpha", "force"):
        return f"flow.{kind}"
    name = scalars[key[1]]
    if kind == "diffusion":
        kind = "diffusivity" if key[1] == key[2] else CROSS_KEYS[name]
    return f"{SECTIONS[name]}.{CAPACITY_KEYS[name] if kind == 'capacity' else kind}"


def all_finite(values: Coefficients, scalars: list[str]) -> list[Requirement]:
    return [finite(value, key_name(key, scalars), face_of(key)) for key, value in values.items()]


def flow_requirements(values: Coefficients, inertia: float) -> Iterator[Requirement]:
    for key, alpha in values.items():
        if key[0] == "alpha" and inertia:
            yield alpha >= 0, alpha, "flow.alpha must not be negative", None
        elif key[0] == "alpha":
            yield alpha > 0, alpha, "flow.alpha must be above 0 without inertia", None


def transport_requirements(values: Coefficients, scalars: list[str]) -> Iterator[Requirement]:
    for key, value in values.items():
        if key[0] == "capacity" or (key[0] == "diffusion" and key[1] == key[2]):
            yield value > 0, value, f"{key_name(key, scalars)} must be above 0", None
        elif key[0] == "transfer":
            complaint = f"{key_name(key, scalars)}.transfer must not be negative"
            yield value >= 0, value, complaint, face_of(key)
    if all(("diffusion", i, j) in values for i in (0, 1) for j in (0, 1)):
        # With a positive diagonal, both eigenvalues have a positive real part if and only if:
        own, cross = (values["diffusion", 0, j] * values["diffusion", 1, 1 - j] for j in (0, 1))
        complaint = (
            "the diffusion matrix is ill-posed: heat.diffusivity * solute.diffusivity - "
            "heat.dufour * solute.soret must be above 0"
        )
        yield own > cross, own - cross, complaint, None
