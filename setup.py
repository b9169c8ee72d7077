"""The one thing that pyproject.toml cannot yet say in a stable form: the optional C kernels."""

import platform
from glob import glob

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

#: These come after CFLAGS, and so undo a -march=native. The build is chosen when it is loaded,
#: since a job may land on an older node than the one that built them.
FLAGS = ["-O3", "-fno-trapping-math", "-fvisibility=hidden", "-march=x86-64", "-mno-avx"]


class WithOpenMP(build_ext):
    def build_extension(self, extension):
        """Without OpenMP if the compiler has none."""
        try:
            extension.extra_compile_args = [*FLAGS, "-fopenmp"]
            extension.extra_link_args = ["-fopenmp"]
            super().build_extension(extension)
        except CCompilerError:
            extension.extra_compile_args, extension.extra_link_args = FLAGS, []
            super().build_extension(extension)


kernels = [
    Extension(
        f"parspec.kernels._{name}",
        sorted(glob("parspec/kernels/*.c")),
        depends=sorted(glob("parspec/kernels/*.h")),
        define_macros=macros,
        py_limited_api=True,
        optional=True,
    )
    for name, macros in {"avx2": [], "avx512": [("WIDE", "1")]}.items()
]
# The tiles are laid out for the registers of AVX2 and AVX-512.
is_x86 = platform.machine().lower() in ("x86_64", "amd64")
setup(
    ext_modules=kernels * is_x86,
    cmdclass={"build_ext": WithOpenMP},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
