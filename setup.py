"""The one thing that pyproject.toml cannot yet say in a stable form: the optional C kernel."""

from setuptools import Extension, setup

kernel = Extension(
    "parspec.grid._folded",
    ["parspec/grid/_folded.c"],
    extra_compile_args=["-O3"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[kernel], options={"bdist_wheel": {"py_limited_api": "cp311"}})
