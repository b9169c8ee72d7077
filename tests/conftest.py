import itertools
from collections import Counter
from pathlib import Path

import pytest

import parspec


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that take minutes")


def pytest_collection_modifyitems(config, items):
    """Without --slow, a test takes only every third set of its parameters if it is `sampled`, and
    only the first when it is repeated under mpiexec.
    """
    if config.getoption("--slow"):
        for item in items:
            item.add_marker(pytest.mark.timeout(config.getoption("timeout") or 3000))
        return
    seen, is_repeat = Counter(), config.getoption("--with-mpi")
    for item in items:
        repeated = is_repeat and item.get_closest_marker("any_ranks")
        marks = item.iter_markers("any_ranks") if repeated else ()
        is_slow = "slow" in item.keywords or any(own.kwargs.get("slow") for own in marks)
        if not is_slow and (repeated or "sampled" in item.keywords):
            is_slow = seen[item.function] if repeated else seen[item.function] % 3
            seen[item.function] += 1
        if is_slow:
            item.add_marker(pytest.mark.skip(reason="needs --slow"))


@pytest.fixture
def comm():
    from parspec.parallel.runtime import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(tmp_path, comm):
    """One folder for all ranks."""
    return Path(comm.bcast(tmp_path))


@pytest.fixture
def solve(shared_path):
    """Call the API on a case, into a new folder."""
    numbers = itertools.count()

    def call(case, changes=None, command="run", **options):
        folder = options.pop("output", None) or shared_path / f"{next(numbers)}.out"
        return getattr(parspec, command)(case, folder, set=changes or {}, quiet=True, **options)

    return call
