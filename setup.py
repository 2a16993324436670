"""Builds the step kernel and packs the workspace's files. The rest is in pyproject.toml."""

import runpy
import shutil
import sys
from pathlib import Path

import numpy
from setuptools import Extension, setup
from setuptools.command.build_py import build_py


class BuildWithTemplate(build_py):
    def run(self) -> None:
        if self.editable_mode:  # an editable install reads the checkout itself
            super().run()
            return
        # An earlier build in this clone may have left modules that have since moved.
        shutil.rmtree(Path(self.build_lib, "ddeepc"), ignore_errors=True)
        super().run()
        runpy.run_path("ddeepc/study/workspace/template.py")["pack_template"](Path(self.build_lib))


flags = ["/O2"] if sys.platform == "win32" else ["-O3", "-fno-trapping-math"]

setup(
    cmdclass={"build_py": BuildWithTemplate},
    ext_modules=[
        Extension(
            "ddeepc.control._kernel",
            sources=[f"ddeepc/control/c/{name}.c" for name in ("module", "avx2", "avx512")],
            depends=sorted(str(path) for path in Path("ddeepc/control/c").iterdir()),
            include_dirs=[numpy.get_include()],
            extra_compile_args=flags,
        )
    ],
)
