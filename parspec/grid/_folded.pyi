from parspec.arrays import Array

def apply(
    matrices: Array,
    kind: tuple[bool, bool, bool],
    source: Array,
    out: Array,
    shape: tuple[int, ...],
) -> None: ...
