"""List the examples, or copy one into this folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from parspec import examples
from parspec.errors import InputError, ParspecError, suggestion


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="the example to copy")


def execute(arguments: Namespace) -> None:
    paths = examples.paths()
    if arguments.name is None:
        for name in paths:
            print(f"{name:18}{examples.document(name)['title']}")
        print("\nCopy one with: parspec new NAME")
        return
    name = arguments.name.lower().removesuffix(".toml")
    if name not in paths:
        raise InputError(f"there is no example '{arguments.name}'. {suggestion(name, paths)}")
    document = examples.document(name)
    tables = (own for key in ("fields", "observations") for own in document.get(key, {}).values())
    data = sorted({own["file"] for own in tables if "file" in own})
    sources = [paths[name], *map(paths[name].with_name, data)]
    for source in sources:
        if Path(source.name).exists():
            raise InputError(f"{source.name} exists already; rename or remove it first")
    try:
        for source in sources:
            Path(source.name).write_bytes(source.read_bytes())
    except OSError as error:
        raise ParspecError(f"cannot write {error.filename}: {error.strerror}") from None
    print(f"wrote {' and '.join(source.name for source in sources)}. Try:")
    print("\n".join(f"  {command}" for command in examples.commands(name)))
