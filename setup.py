"""Builds the step kernel. Everything else is in pyproject.toml."""

import platform
import sys
from pathlib import Path

import numpy
from setuptools import Extension, setup

flags = ["/O2"] if sys.platform == "win32" else ["-O3", "-fno-trapping-math"]
if platform.machine() == "x86_64" and sys.platform == "linux":
    flags.append("-mprefer-vector-width=512")

setup(
    ext_modules=[
        Extension(
            "ddeepc.control._kernel",
            sources=["ddeepc/control/c/module.c"],
            depends=sorted(str(path) for path in Path("ddeepc/control/c").iterdir()),
            include_dirs=[numpy.get_include()],
            extra_compile_args=flags,
        )
    ]
)
