"""The optional compiled kernels. Each has a twin in NumPy beside its caller, which a test holds it
to. They need a C compiler at installation, and a processor with AVX2.
"""

import importlib
import os
from contextlib import suppress
from typing import Any

#: The extension, or None.
compiled: Any = None
if os.environ.get("PARSPEC_KERNEL") != "0":
    with suppress(ImportError):
        compiled = importlib.import_module("parspec.kernels._compiled")
