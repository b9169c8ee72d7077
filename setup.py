"""The one thing that pyproject.toml cannot yet say in a stable form: the optional C kernels."""

import platform
from glob import glob

from setuptools import Extension, setup

kernels = Extension(
    "parspec.kernels._compiled",
    sorted(glob("parspec/kernels/*.c")),
    depends=["parspec/kernels/lanes.h"],
    extra_compile_args=["-O3", "-fno-trapping-math", "-fvisibility=hidden"],
    py_limited_api=True,
    optional=True,
)
# The tiles are laid out for the registers of AVX2.
is_x86 = platform.machine().lower() in ("x86_64", "amd64")
setup(ext_modules=[kernels] * is_x86, options={"bdist_wheel": {"py_limited_api": "cp311"}})
