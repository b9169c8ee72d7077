"""An orbit as a checkpoint holds it: a state for each stage, and a record."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parspec.orbits import radau
from parspec.orbits.orbit import Orbit
from parspec.physics.state import State
from parspec.steady_state.problem import SteadyProblem


def states_of(problem: SteadyProblem, orbit: Orbit) -> list[State]:
    """The last stage first, which is the state at the start."""
    unknowns = problem.system.unknowns
    stages = orbit.with_names(unknowns.names).fields.reshape(-1, *unknowns.shape)
    return [unknowns.to_state(own, problem.model.new_state()) for own in stages[::-1]]


def record_of(orbit: Orbit) -> dict[str, Any]:
    return {"period": orbit.period, "mesh": orbit.mesh.tolist(), "breaks": list(orbit.breaks)}


def orbit_of(problem: SteadyProblem, states: Sequence[State], record: Mapping[str, Any]) -> Orbit:
    """What a state does not hold is left to Newton's method."""
    unknowns = problem.system.unknowns
    fields = np.reshape(
        list(map(unknowns.of_state, states[::-1])), (-1, radau.STAGES, *unknowns.shape)
    )
    return Orbit(
        record["period"], np.array(record["mesh"]), record["breaks"], fields, unknowns.names
    )
