"""The arguments that several commands share. Heavy modules are imported only to execute."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from parspec.case.schema import Case
    from parspec.drivers.request import Request


def add_case(parser: ArgumentParser) -> None:
    parser.add_argument(
        "case", metavar="CASE", type=Path, help="a case file; 'parspec new' gives examples"
    )
    add_changes(parser)


def add_changes(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        metavar="KEY=VALUE",
        action="append",
        default=[],
        help="change a key or a parameter, as in domain.degree=48 or Ra=200; repeatable",
    )


def add_output(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "-o", "--output", metavar="DIR", type=Path, help=f"the result folder (default: {default})"
    )


def add_threads(parser: ArgumentParser, default: str = "the cores of a SLURM task, else 1") -> None:
    parser.add_argument(
        "--threads", metavar="N", type=count, help=f"threads for each rank (default: {default})"
    )


def add_solving(parser: ArgumentParser, default: str) -> None:
    add_case(parser)
    add_threads(parser)
    add_output(parser, default)
    parser.add_argument(
        "--overwrite", action="store_true", help="replace the result in that folder"
    )
    parser.add_argument(
        "--from",
        dest="start_from",
        metavar="FILE",
        type=Path,
        help="start from a snapshot, a checkpoint or a result folder, of any degree",
    )
    parser.add_argument(
        "--max-memory", metavar="SIZE", help="start no solve that needs more, as in 4G"
    )
    parser.set_defaults(petsc_options=[], resume=False, wall_time=None)
    parser.epilog = "PETSc options go last, after --, as in: -- -heat_ksp_monitor -log_view"


def add_resuming(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--resume",
        action="store_true",
        help="go on from the newest checkpoint, or start if there is none",
    )
    parser.add_argument(
        "--wall-time",
        metavar="TIME",
        help="checkpoint and exit 75 before this, as in 90s, 30m or 2h",
    )


def add_accuracy(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--accuracy",
        metavar="ERROR",
        type=positive,
        help="refine until the diagnostics have this relative error, as in 1e-3",
    )


def add_onset(parser: ArgumentParser, counted: str) -> None:
    parser.add_argument(
        "--critical", metavar="NAME", help="find this parameter's value at onset, near the case's"
    )
    parser.add_argument(
        "--vary",
        metavar="OTHER=FROM:TO",
        help="follow that onset against another parameter, and locate its minimum",
    )
    parser.add_argument(
        "--count", metavar="N", type=count, default=6, help=f"how many {counted} (default: 6)"
    )


def add_wavenumber(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--wavenumber",
        metavar="K",
        help="of the modes across the plane of a 2D case, or their number of waves round its axis",
    )


def add_travelling(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--travelling",
        action="store_const",
        const="true",
        help="let the pattern move along the periodic axes",
    )


def add_period(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--period", metavar="P", help="that of data which repeat in time, as in 2*pi/omega"
    )


def count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise ValueError
    return int(text)


def positive(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise ValueError
    return float(text)


def counts(text: str) -> list[int]:
    return sorted({count(word.strip()) for word in text.split(",")})


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")] if text else []


def overrides(arguments: Namespace) -> list[tuple[str, Any]]:
    from parspec.case.keys import KEYS
    from parspec.case.text import read_settings

    flags = ((key, getattr(arguments, key, None)) for key in KEYS["analysis"])
    return read_settings([*arguments.set, *(f"analysis.{key}={own}" for key, own in flags if own)])


def case_alone(arguments: Namespace) -> Case:
    """The case, for a command that starts no MPI."""
    from parspec.case.load import load_case

    return load_case(arguments.case, overrides(arguments))


def case_and_request(arguments: Namespace) -> tuple[Case, Request]:
    from parspec.api import prepare

    return prepare(
        arguments.command,
        arguments.case,
        overrides(arguments),
        arguments.output,
        overwrite=arguments.overwrite,
        resume=arguments.resume,
        start_from=arguments.start_from,
        wall_time=arguments.wall_time,
        petsc_options=arguments.petsc_options,
        threads=arguments.threads,
        max_memory=arguments.max_memory,
    )
