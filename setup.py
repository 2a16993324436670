"""Builds the C modules and packs the workspace's files. The rest is in pyproject.toml."""

import runpy
import shutil
from pathlib import Path

import numpy
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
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


class BuildForCompiler(build_ext):
    def build_extensions(self) -> None:
        # By compiler, not by platform: MinGW runs on Windows too.
        microsoft = self.compiler.compiler_type == "msvc"
        for each in self.extensions:
            each.extra_compile_args = ["/O2"] if microsoft else ["-O3", "-fno-trapping-math"]
        super().build_extensions()

    def copy_extensions_to_source(self) -> None:
        # Python would prefer a kernel that an earlier release built here for one version.
        for stale in Path("ddeepc/control").glob("_kernel.cp*"):
            stale.unlink()
        super().copy_extensions_to_source()


def extension(package: str, name: str, sources: list[str]) -> Extension:
    """Return a module on the limited API, so that one wheel serves every Python from 3.11.

    Its C must not use Py_RETURN_NONE and its kin. The headers of 3.12 and later make those take
    no reference, whatever API is asked for, and 3.11 then frees None.
    """
    folder = Path("ddeepc", package, "c")
    return Extension(
        f"ddeepc.{package}.{name}",
        sources=[(folder / f"{source}.c").as_posix() for source in sources],
        depends=sorted(path.as_posix() for path in folder.iterdir()),
        include_dirs=[numpy.get_include()],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        py_limited_api=True,
    )


setup(
    cmdclass={"build_py": BuildWithTemplate, "build_ext": BuildForCompiler},
    ext_modules=[
        extension("control", "_kernel", ["module", "avx2", "avx512"]),
        extension("identification", "_sensitivity", ["sensitivity"]),
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
