"""The optional compiled kernels. Each has a twin in NumPy beside its caller, which a test holds it
to. They need a C compiler at installation, and a processor with AVX2.
"""

import importlib
import os
from contextlib import suppress
from typing import Any

from parspec.stack import keep_cpus

#: The builds that PARSPEC_KERNEL allows, with the fastest first.
_BUILDS = {"0": (), "avx2": ("avx2",)}.get(os.environ.get("PARSPEC_KERNEL", ""), ("avx512", "avx2"))
#: The extension, or None.
compiled: Any = None
for _build in _BUILDS:
    with suppress(ImportError):
        compiled = compiled or importlib.import_module(f"parspec.kernels._{_build}")
keep_cpus()
