"""For `submit`: python -m parspec.cluster.measure CASE RANKS [KEY=VALUE ...] prints a footprint."""

import json
import sys

from parspec.case.load import load_case
from parspec.case.text import read_settings
from parspec.stack import start_alone_quickly, start_importing


def main(path: str, ranks: str, *settings: str) -> None:
    start_importing()
    start_alone_quickly()
    from parspec.drivers.rehearsal import footprint

    case = load_case(path, read_settings(settings))
    print(json.dumps(footprint(case, int(ranks), False)))


if __name__ == "__main__":
    main(*sys.argv[1:])
