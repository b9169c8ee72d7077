"""The kinds of state whose onset can be searched for."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from parspec.arrays import Array
from parspec.case.load import load_case
from parspec.linear_stability.spectrum import Spectrum, spectrum_of
from parspec.steady_state.linearisation import Linearisation
from parspec.steady_state.problem import Evaluation, SteadyProblem
from parspec.steady_state.run_up import Saved, frozen_point, frozen_state
from parspec.steady_state.search import Report, find_steady


class Sample(NamedTuple):
    #: That of the parameter.
    value: float
    #: The state, in a form that outlasts its problem, and is a guess for a nearby one.
    found: Any
    spectrum: Spectrum
    #: "motionless", "moving" or "frozen". Only a moving state has a branch that could be lost.
    kind: str


class Subject:
    """A steady state, with so many of its modes."""

    noun, rate = "steady state", "eigenvalue"
    #: How exactly its growth rates place an onset.
    rtol = 1e-10

    def __init__(self, count: int) -> None:
        self.count = count

    def find(self, problem: SteadyProblem, guess: Any, report: Report, is_close: bool) -> Any:
        """The guess is a `State`, or what was found for another problem."""
        return find_steady(problem, guess, report, is_close).named

    def point(self, problem: SteadyProblem, found: Any) -> Evaluation:
        return problem.from_named(found)

    def sample(
        self,
        problem: SteadyProblem,
        value: float,
        guess: Any,
        report: Report,
        is_close: bool = True,
    ) -> Sample:
        point = self.point(problem, found := self.find(problem, guess, report, is_close))
        spectrum = spectrum_of(Linearisation.for_modes(point), self.count)
        return Sample(value, found, spectrum, self.kind_of(point))

    def kind_of(self, point: Evaluation) -> str:
        return "motionless" if point.is_motionless() else "moving"


class Frozen(Subject):
    """The state that a run reaches at a time, from the case's initial fields or some others."""

    noun = "frozen state"
    #: Automatic steps change by jumps with the parameters, and so does their error.
    rtol = 1e-5

    def __init__(self, count: int, fields: Mapping[str, Array]) -> None:
        super().__init__(count)
        self._fields = fields
        #: The identity of the latest run's case, and some of its states.
        self._run: tuple[dict[str, str], list[Saved]] = {}, []

    def find(self, problem: SteadyProblem, guess: Any, report: Report, is_close: bool) -> Any:
        identity = load_case(problem.model.case.document | {"analysis": {}}).identity
        self._run = self._run if identity == self._run[0] else (identity, [])
        return frozen_state(problem, self._fields, self._run[1])

    def kind_of(self, point: Evaluation) -> str:
        return "frozen"

    def point(self, problem: SteadyProblem, found: Any) -> Evaluation:
        return frozen_point(problem, *found)
