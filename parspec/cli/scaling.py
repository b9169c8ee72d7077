"""Time a case on several numbers of ranks: a strong or a weak scaling study."""

from argparse import ArgumentParser, Namespace

from parspec.cli import options
from parspec.parallel.machine import default_threads


def add_arguments(parser: ArgumentParser) -> None:
    options.add_case(parser)
    options.add_output(parser, "CASE-scaling.out")
    parser.add_argument("--overwrite", action="store_true", help="replace the study in that folder")
    parser.add_argument(
        "--ranks",
        metavar="LIST",
        type=options.counts,
        default=[1, 2],
        help="the numbers of ranks (default: 1,2)",
    )
    options.add_threads(parser)
    parser.add_argument(
        "--weak",
        action="store_true",
        help="raise the degree with the ranks, to keep the work of each the same",
    )
    parser.add_argument(
        "--steps",
        metavar="N",
        type=options.count,
        default=20,
        help="steps in each timing, and in the warm-up (default: 20)",
    )
    parser.add_argument(
        "--repeats",
        metavar="N",
        type=options.count,
        default=3,
        help="timings at each point; the median counts (default: 3)",
    )
    parser.add_argument(
        "--launcher",
        metavar="COMMAND",
        help="what starts the ranks, given -n N (default: srun in a SLURM job, else mpiexec)",
    )
    parser.add_argument(
        "--timeout",
        metavar="TIME",
        default="1h",
        help="give up on a point after this (default: 1h)",
    )
    parser.set_defaults(petsc_options=[])


def execute(arguments: Namespace) -> None:
    from parspec.case.reader import to_seconds
    from parspec.cluster.scaling import Study, run_study
    from parspec.drivers.request import default_output

    study = Study(
        arguments.ranks,
        arguments.weak,
        arguments.steps,
        arguments.repeats,
        arguments.launcher,
        to_seconds(arguments.timeout),
        arguments.petsc_options,
        arguments.threads or default_threads(),
    )
    folder = arguments.output or default_output(arguments.case, "scaling")
    run_study(options.case_alone(arguments), study, folder, arguments.overwrite)
