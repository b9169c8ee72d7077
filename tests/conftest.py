import itertools
from collections import Counter
from pathlib import Path

import pytest

import parspec


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that take minutes")


def pytest_collection_modifyitems(config, items):
    """Without --slow, a test is repeated under mpiexec for every third set of its parameters."""
    if config.getoption("--slow"):
        return
    seen = Counter()
    for item in items:
        is_left_out = config.getoption("--with-mpi") and seen[item.function] % 3
        seen[item.function] += "any_ranks" in item.keywords
        if "slow" in item.keywords or is_left_out:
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
