from parspec.case.expression import Array

def apply(
    matrices: Array,
    from_nodes: bool,
    to_nodes: bool,
    source: Array,
    out: Array,
    shape: tuple[int, ...],
) -> None: ...
