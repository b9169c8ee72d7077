"""Write a SLURM job for a case, and submit it.

The job checkpoints before its time is up, and requeues itself until the run is done.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from parspec.cli import options
from parspec.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    options.add_case(parser)
    options.add_output(parser, "CASE.out")
    parser.add_argument(
        "--from",
        dest="start_from",
        metavar="FILE",
        type=Path,
        help="start from a snapshot or checkpoint",
    )
    parser.add_argument(
        "--ranks", metavar="N", type=options.count, help="the number of ranks (default: 1)"
    )
    options.add_threads(parser, "1")
    parser.add_argument("--nodes", metavar="N", type=options.count, help="the number of nodes")
    parser.add_argument(
        "--time",
        help="the time limit of each turn, as in 90m, or any form that sbatch takes (default: 1h)",
    )
    parser.add_argument("--partition", metavar="NAME", help="the partition")
    parser.add_argument("--account", metavar="NAME", help="the account")
    parser.add_argument(
        "--sbatch",
        metavar="OPTION",
        action="append",
        default=[],
        help="a further option, as in --sbatch=--mem=8G; repeatable",
    )
    parser.add_argument(
        "--setup",
        metavar="LINE",
        action="append",
        default=[],
        help="a shell line to run first, as in 'module load openmpi'; repeatable",
    )
    kind = parser.add_mutually_exclusive_group()
    kind.add_argument(
        "--array",
        metavar="NAME=A,B,C",
        help="a job array, with a run for each value of a parameter",
    )
    kind.add_argument(
        "--scaling",
        metavar="LIST",
        type=options.counts,
        help="a scaling study on these numbers of ranks",
    )
    parser.add_argument("--orbit", action="store_true", help="find an orbit, in place of a run")
    options.add_period(parser)
    options.add_onset(parser, "multipliers")
    parser.add_argument("--weak", action="store_true", help="make that study a weak one")
    parser.add_argument(
        "--dry-run", action="store_true", help="print the script, and neither write nor submit it"
    )
    parser.set_defaults(petsc_options=[])


def execute(arguments: Namespace) -> None:
    from parspec.cluster import jobs
    from parspec.drivers.request import default_output

    flags = {"--critical": arguments.critical, "--vary": arguments.vary}
    if arguments.scaling if arguments.orbit else arguments.period or any(flags.values()):
        raise InputError(
            "--period, --critical and --vary belong to --orbit, and --scaling does not"
        )
    words = (f"{flag}={own}" for flag, own in (flags | {"--count": arguments.count}).items() if own)
    arguments.command = ("orbit", *words) if arguments.orbit else ("run",)
    job = jobs.BatchJob(
        folder=arguments.output
        or default_output(arguments.case, "scaling" if arguments.scaling else arguments.command[0]),
        **{name: getattr(arguments, name) for name in jobs.BatchJob._fields if name != "folder"},
    )
    case = options.case_alone(arguments)
    print(jobs.script(case, job) if arguments.dry_run else jobs.submit(case, job))
