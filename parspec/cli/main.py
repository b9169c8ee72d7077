"""Dispatches to a command, and turns its outcome into one message and an exit status."""

import argparse
import importlib
import os
import re
import sys
import time
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NoReturn

from parspec.errors import EXIT_RESUMABLE, InputError, ParspecError, suggestion
from parspec.parallel import signals
from parspec.parallel.aborting import ending_all
from parspec.stack import (
    SLEEPING_BLAS,
    THREAD_VARIABLES,
    launched,
    start_alone_quickly,
    start_importing,
)
from parspec.version import VERSION

COMMANDS = (
    "run steady stability sweep orbit fit check new verify plot collect submit scaling doctor"
).split()
#: These run on all ranks. Under a launcher, the rest run on the first alone.
_COLLECTIVE = ("run", "steady", "stability", "sweep", "orbit", "fit", "check", "verify", "doctor")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'")


class _World:
    """All ranks, once a command has started MPI; until then, this process alone."""

    def __getattr__(self, name: str) -> Any:
        mpi = sys.modules.get("mpi4py.MPI")
        return getattr(mpi.COMM_WORLD if mpi else SimpleNamespace(size=1), name)


def make_parser(names: Sequence[str] = COMMANDS) -> argparse.ArgumentParser:
    parser = _Parser(
        prog="parspec",
        description="Heat and solute convection in porous media. Runs alone, under mpiexec "
        "or under srun.",
        epilog="Start with 'parspec new'. Exit status: 0 done, 1 the solver or the system failed, "
        "2 bad input, 75 stopped early and can be resumed.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"parspec {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name in names:
        module = importlib.import_module(f"parspec.cli.{name}")
        summary = (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(
            name, help=summary, description=module.__doc__, allow_abbrev=False
        )
        command.set_defaults(execute=module.execute)
        module.add_arguments(command)
    return parser


def _dispatch(words: list[str], rank: int) -> int:
    split = words.index("--") if "--" in words else len(words)
    words, petsc_options = words[:split], words[split + 1 :]
    if words and not words[0].startswith("-") and words[0] not in COMMANDS:
        raise InputError(f"'{words[0]}' is not a command. {suggestion(words[0], COMMANDS)}")
    if rank and (not words or words[0] not in _COLLECTIVE or {"-h", "--help"} & set(words)):
        return 0
    parser = make_parser(words[:1] if words and words[0] in COMMANDS else COMMANDS)
    arguments, unknown = parser.parse_known_args(words)
    if unknown:
        is_petsc = any(re.match(r"-[a-z]+_", word) for word in unknown)
        hint = ". PETSc options go after --" * is_petsc
        parser.error(f"unrecognized arguments: {' '.join(unknown)}{hint}")
    if arguments.command is None:
        parser.print_help()
        return 0
    if petsc_options and "petsc_options" not in arguments:
        raise InputError(f"'parspec {arguments.command}' takes no PETSc options")
    arguments.petsc_options = petsc_options
    if arguments.command not in _COLLECTIVE:
        return int(arguments.execute(arguments) or 0)
    if arguments.command != "doctor":  # which is to meet every fault of the libraries
        start_alone_quickly()
    with ending_all(_World()):
        return int(arguments.execute(arguments) or 0)


def main(words: Sequence[str] | None = None) -> int:
    size, rank = launched()
    if words is None:
        start_importing()
    if not any(name in os.environ for name in THREAD_VARIABLES):
        os.environ["OMP_NUM_THREADS"] = "1"  # before BLAS loads, so that it starts no threads
    os.environ.update({k: v for k, v in SLEEPING_BLAS.items() if k not in os.environ})
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    try:
        status = _dispatch(list(sys.argv[1:] if words is None else words), rank)
        if status == EXIT_RESUMABLE:
            signals.ignore()
        return status
    except ParspecError as error:
        mpi = sys.modules.get("mpi4py.MPI")
        together = mpi is not None and mpi.COMM_WORLD.size >= size
        if (mpi.COMM_WORLD.rank if mpi and together else rank) == 0:
            print(f"error: {error}", file=sys.stderr, flush=True)
        elif not together:
            time.sleep(1)  # a launcher ends all ranks when one exits, so let the first speak
        if together and size > 1:
            signals.ignore()  # so that ours is the exit status that the launcher reports
        return error.exit_status
    except MemoryError:
        print("error: out of memory. 'parspec check' tells how much a case needs", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
