"""PETSc's KSP, for operators and preconditioners given as functions on NumPy arrays."""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np

from parspec.arrays import Array
from parspec.errors import ParspecError, SolverError
from parspec.parallel.options import has_options, petsc_options, petsc_reason
from parspec.parallel.progress import Interrupted
from parspec.parallel.runtime import Comm, PETSc

MOST_ITERATIONS = 2500
#: Rough coefficients need a long memory. PETSc allocates the vectors only as it needs them.
_GMRES = {
    "ksp_type": "gmres",
    "ksp_gmres_restart": 250,
    "ksp_gmres_breakdown_tolerance": 1e30,
    "ksp_max_it": MOST_ITERATIONS,
    "ksp_divtol": 1e30,
}
_HUGE = 1e300
#: The errors of all the products together must stay below what a solve aims at.
_RELAXATION = 0.03

#: Writes the image of its first argument to its second.
Action = Callable[[Array, Array], Any]


class KrylovFailure(SolverError):
    """A linear solve did not converge."""


class Shell:
    """The context of a PETSc matrix or preconditioner of type `python`."""

    def __init__(self, action: Action, shape: tuple[int, ...]) -> None:
        self._action, self._shape = action, shape
        self.failure: SolverError | Interrupted | None = None

    def mult(self, owner: Any, source: Any, target: Any) -> None:
        try:
            self._action(source.array_r.reshape(self._shape), target.array.reshape(self._shape))
        except (SolverError, Interrupted) as error:  # NaN makes PETSc stop in good order
            # Its frames hold PETSc's objects, which must not be left to the garbage collector.
            self.failure, error.__context__ = error.with_traceback(None), None
            target.array[:] = np.nan

    apply = mult


def shell_matrix(comm: Comm, action: Action, shape: tuple[int, ...]) -> Any:
    matrix = PETSc.Mat().createPython([(math.prod(shape), None)] * 2, Shell(action, shape), comm)
    matrix.setUp()
    return matrix


def reason_name(reasons: Any, code: int) -> str:
    names = (name for name, value in vars(reasons).items() if value == code)
    return next(names, str(code)).removeprefix("DIVERGED_").lower().replace("_", " ")


def explain(error: Exception, prefix: str) -> str:
    return f"PETSc refuses an option that starts with -{prefix}: {petsc_reason(error)}"


@contextmanager
def blaming_options(prefix: str) -> Iterator[None]:
    """If the user has given options to this solve, an error in PETSc is theirs to mend."""
    try:
        yield
    except PETSc.Error as error:
        if not has_options(prefix):
            raise
        raise ParspecError(explain(error, prefix)) from None


def set_from_options(solver: Any) -> None:
    with blaming_options(solver.getOptionsPrefix()):
        solver.setFromOptions()


class Krylov:
    """GMRES, unless the options under `prefix` say otherwise."""

    def __init__(
        self,
        prefix: str,
        matrix: Any,
        preconditioner: Shell | None,
        defaults: dict[str, Any],
        is_wrapper: bool = False,
    ) -> None:
        """If the preconditioner `is_wrapper` of one of PETSc's, the options are for that."""
        self._prefix, self._is_customised = prefix, has_options(prefix)
        self._shell = matrix.getPythonContext() if matrix.getType() == "python" else None
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(matrix)
        if preconditioner:
            self.ksp.pc.setType("python")
            self.ksp.pc.setPythonContext(preconditioner)
        if is_wrapper:
            self.ksp.pc.setOptionsPrefix(f"{prefix}wrapper_")
        part = "orthogonalization" if PETSc.Sys.getVersion() >= (3, 26) else "gmres"
        defaults = _GMRES | {f"ksp_{part}_cgs_refinement_type": "refine_ifneeded"} | defaults
        self._defaults = {prefix + name: value for name, value in defaults.items()}
        given = PETSc.Options(prefix)
        self._pinned = {name for name in ("rtol", "atol", "max_it") if given.hasName(f"ksp_{name}")}
        with petsc_options(self._defaults):
            set_from_options(self.ksp)
        self._right, self._left = matrix.createVecs()

    def _with_options(self) -> AbstractContextManager[object]:
        if not (self._defaults or self._is_customised):
            return nullcontext()
        stack = ExitStack()
        stack.enter_context(blaming_options(self._prefix))
        stack.enter_context(petsc_options(self._defaults))
        return stack

    def aim(self, right: Any, rtol: float, floor: float) -> None:
        """Stop once the error has fallen by `rtol`, or its 2-norm is below `floor`.

        Only the preconditioned residual measures the error. For a method that watches another
        norm, the floor becomes the fall that would reach it. The user's tolerances stand.
        """
        # Inner solvers read their options when they are first used.
        with self._with_options():
            self.ksp.setUp()
            self.ksp.setUpOnBlocks()
            if floor and self.ksp.getNormType() != PETSc.KSP.NormType.PRECONDITIONED:
                self.ksp.pc.apply(right, self._left)
                error = self._left.norm()
                rtol, floor = (max(rtol, floor / error), 0.0) if error > floor else (rtol, _HUGE)
        tolerances = {"rtol": min(rtol, 0.5), "atol": max(floor, 1 / _HUGE)}
        self.ksp.setTolerances(**{k: v for k, v in tolerances.items() if k not in self._pinned})

    def limit(self, iterations: int) -> bool:
        """Returns whether that holds, since the user has set no limit."""
        if is_free := "max_it" not in self._pinned:
            self.ksp.setTolerances(max_it=iterations)
        return is_free

    def solve(self, right: Array, rtol: float, floor: float = 0.0) -> Array:
        """The solution. It stays valid until the next solve."""
        self._right.array = right.ravel()
        self.aim(self._right, rtol, floor)
        with self._with_options():
            self.ksp.solve(self._right, self._left)
        self._defaults = {}
        code = self.ksp.getConvergedReason()
        if code < 0:
            self.raise_inner_failure()
            raise KrylovFailure(
                f"the {self._prefix[:-1]} solve failed after {self.iterations} iterations "
                f"(PETSc's reason: {reason_name(PETSc.KSP.ConvergedReason, code)})"
            )
        return np.asarray(self._left.array_r).reshape(right.shape)

    def raise_inner_failure(self) -> None:
        if self._shell and self._shell.failure:
            failure, self._shell.failure = self._shell.failure, None
            raise failure

    def product_rtol(self) -> float:
        """Within a solve, the relative error that the next product may have. The further the
        residual has fallen, the less that product counts (Simoncini and Szyld, 2003).
        """
        rtol, floor, *_ = self.ksp.getTolerances()
        left = self.ksp.getResidualNorm()
        if not self.iterations:
            self._first = left
        return float(_RELAXATION * min(max(rtol * self._first, floor) / left if left else rtol, 1))

    @property
    def iterations(self) -> int:
        return int(self.ksp.getIterationNumber())

    def close(self) -> None:
        for thing in (self.ksp, self._right, self._left):
            thing.destroy()
