"""The Python API. Every rank of the communicator makes the same call."""

import os
import shlex
from collections.abc import Mapping, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any, TypedDict, Unpack

from parspec import stack
from parspec.case.keys import KEYS
from parspec.case.load import CaseSource, Overrides, load_case
from parspec.case.reader import to_bytes, to_seconds
from parspec.case.schema import Case
from parspec.case.variation import parse_variation
from parspec.data.files import LOADED
from parspec.drivers.request import Request, default_output
from parspec.errors import InputError
from parspec.output.result import Result
from parspec.parallel import machine

#: More than any host has cores.
MOST_THREADS = 1024

Folder = str | os.PathLike[str] | None


class Options(TypedDict, total=False):
    """The keywords that all the solving functions take."""

    set: Mapping[str, Any]
    comm: Any
    overwrite: bool
    start_from: str | os.PathLike[str]
    petsc_options: str | Sequence[str]
    quiet: bool
    threads: int
    max_memory: float | str


def prepare(
    command: str,
    source: CaseSource,
    overrides: Overrides,
    output: Folder,
    *,
    comm: Any = None,
    overwrite: bool = False,
    resume: bool = False,
    start_from: Folder = None,
    wall_time: float | str | None = None,
    petsc_options: str | Sequence[str] = (),
    quiet: bool = False,
    threads: int | None = None,
    max_memory: float | str | None = None,
) -> tuple[Case, Request]:
    """Start MPI, and read the case on all ranks. The command line comes this way too."""
    if comm is not None and comm.size < stack.require("mpi4py.MPI").COMM_WORLD.size:
        stack.IS_PARTIAL.set()
    from parspec.parallel.aborting import with_guarded_functions
    from parspec.parallel.collective import on_all, on_root
    from parspec.parallel.runtime import MPI

    request = Request(
        default_output(source, command) if output is None else Path(output),
        MPI.COMM_WORLD if comm is None else comm,
        overwrite,
        resume,
        None if start_from is None else Path(start_from),
        None if wall_time is None else to_seconds(wall_time),
        shlex.split(petsc_options) if isinstance(petsc_options, str) else petsc_options,
        quiet,
        threads=machine.default_threads() if threads is None else threads,
        max_memory=None if max_memory is None else to_bytes(max_memory),
    )
    if not isinstance(request.threads, Integral) or not 1 <= request.threads <= MOST_THREADS:
        raise InputError(f"threads must be a whole number from 1 to {MOST_THREADS}, not {threads}")
    source, overrides = with_guarded_functions(request.comm, [source, list(overrides)])
    if request.comm.size > 1:  # rank 0 alone parses the data files

        def load_data() -> Any:
            before = set(LOADED)
            load_case(source, overrides)
            return {key: LOADED[key] for key in LOADED.keys() - before}

        LOADED.update(on_root(request.comm, load_data))
    return on_all(request.comm, lambda: load_case(source, overrides)), request


def _prepare(
    command: str, source: CaseSource, output: Folder, options: Options, **more: Any
) -> tuple[Case, Request]:
    if unknown := options.keys() - Options.__annotations__.keys():
        raise TypeError(f"{command}() got an unexpected keyword argument '{min(unknown)}'")
    more |= options
    flags = [(f"analysis.{key}", more.pop(key, None)) for key in KEYS["analysis"]]
    given = [(key, own) for key, own in flags if own is not None and own is not False]
    return prepare(command, source, [*more.pop("set", {}).items(), *given], output, **more)


def run(
    case: CaseSource,
    output: Folder = None,
    *,
    resume: bool = False,
    wall_time: float | str | None = None,
    steps: int | None = None,
    estimate_error: bool = False,
    accuracy: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Integrate a case, given as a path or a dictionary, in time."""
    loaded, request = _prepare("run", case, output, options, resume=resume, wall_time=wall_time)
    from parspec.accuracy import commands

    commands.run(loaded, request, steps, estimate_error, accuracy)
    return Result(request.output)


def steady(
    case: CaseSource,
    output: Folder = None,
    *,
    resume: bool = False,
    wall_time: float | str | None = None,
    estimate_error: bool = False,
    accuracy: float | None = None,
    travelling: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Find a steady state, or a wave that is steady as it travels."""
    loaded, request = _prepare(
        "steady", case, output, options, resume=resume, wall_time=wall_time, travelling=travelling
    )
    from parspec.accuracy import commands

    commands.steady(loaded, request, estimate_error, accuracy)
    return Result(request.output)


def stability(
    case: CaseSource,
    output: Folder = None,
    *,
    critical: str | None = None,
    count: int = 6,
    vary: str | None = None,
    wavenumber: float | str | None = None,
    at: float | str | None = None,
    travelling: bool = False,
    accuracy: float | None = None,
    resume: bool = False,
    wall_time: float | str | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the steady state's leading eigenvalues, or the onset in the parameter `critical`.

    With vary="k=1:8", follow that onset against another parameter.
    """
    variation = parse_variation(vary) if vary else None
    loaded, request = _prepare(
        "stability",
        case,
        output,
        options,
        resume=resume,
        wall_time=wall_time,
        wavenumber=wavenumber,
        at=at,
        travelling=travelling,
    )
    from parspec.accuracy import commands

    commands.stability(loaded, request, critical, count, variation, accuracy)
    return Result(request.output)


def sweep(
    case: CaseSource,
    output: Folder = None,
    *,
    vary: str | Sequence[str],
    stability: bool = False,
    switch: bool = False,
    wavenumber: float | str | None = None,
    travelling: bool = False,
    resume: bool = False,
    wall_time: float | str | None = None,
    **options: Unpack[Options],
) -> Result:
    """Follow a branch of steady states (vary="Ra=30:100"), or tabulate them ("Ra=10,100").

    A list of several, as in ["Ra=10,100", "domain.degree=8,12"], gives all their combinations.
    """
    if not (variation := list(map(parse_variation, [vary] if isinstance(vary, str) else vary))):
        raise InputError('vary must name something, as in "Ra=10,100"')
    loaded, request = _prepare(
        "sweep",
        case,
        output,
        options,
        resume=resume,
        wall_time=wall_time,
        wavenumber=wavenumber,
        travelling=travelling,
    )
    from parspec.drivers.sweep import sweep_case

    sweep_case(loaded, request, variation, stability, switch)
    return Result(request.output)


def orbit(
    case: CaseSource,
    output: Folder = None,
    *,
    period: float | str | None = None,
    critical: str | None = None,
    count: int = 6,
    vary: str | None = None,
    resume: bool = False,
    wall_time: float | str | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find a periodic state and its Floquet multipliers, or their onset in the parameter
    `critical`.

    Data that depend on time need their `period`.
    """
    variation = parse_variation(vary) if vary else None
    loaded, request = _prepare(
        "orbit", case, output, options, resume=resume, wall_time=wall_time, period=period
    )
    from parspec.drivers.orbit import orbit_case

    orbit_case(loaded, request, critical, count, variation)
    return Result(request.output)


def fit(
    case: CaseSource,
    output: Folder = None,
    *,
    find: str | Sequence[str],
    resume: bool = False,
    wall_time: float | str | None = None,
    **options: Unpack[Options],
) -> Result:
    """Find the parameters, as in find="T,S", with which a case best matches its observations."""
    loaded, request = _prepare("fit", case, output, options, resume=resume, wall_time=wall_time)
    from parspec.fitting.command import fit_case

    names = find.replace(",", " ").split() if isinstance(find, str) else list(find)
    fit_case(loaded, request, names)
    return Result(request.output)
