"""An exported deep_rollout, compiled, behind as much of Python's interface as tests use."""

import ctypes
import subprocess

import numpy as np

from ddeepc import Status
from ddeepc.control.checks import default_rules, replaced
from ddeepc.export.c import export_c
from tests.export.test_export import STRICT


def compile_export(spec, folder):
    export_c(spec, folder, "made")
    checks = "-fsanitize=undefined,bounds", "-fsanitize-undefined-trap-on-error"
    words = ["cc", *STRICT, *checks, "-O1", "-shared", "-fPIC", "made.c", "-o", "made.so"]
    subprocess.run(words, cwd=folder, check=True)
    return ctypes.CDLL(str(folder / "made.so"))


def floats(values):
    return None if values is None else np.ascontiguousarray(values, np.float32).ctypes


class Compiled:
    def __init__(self, library, spec):
        self.c, self.spec, self._lost = library, spec, ()
        self.state = ctypes.create_string_buffer(1 << 20)

    def reset(self, u, y, d=None):
        assert self.c.made_reset_d(self.state, floats(u), floats(y), floats(d), 1)

    def step(self, y, y_ref, applied=None, d=(), age=None):
        y_ref, d, u = np.atleast_2d(y_ref), np.atleast_2d(d), np.zeros(self.spec.m, np.float32)
        arguments = floats(y), floats(y_ref), len(y_ref), floats(applied), floats(d), len(d)
        step = self.c.made_step_ahead if age is None else self.c.made_step_aged
        if age is not None:
            arguments = floats(y), floats(age), floats(y_ref), floats(applied), floats(d)
        self.status = Status(step(self.state, *arguments, u.ctypes))
        return u.astype(float)

    @property
    def out_of_service(self):
        return self._lost

    @out_of_service.setter
    def out_of_service(self, names):
        self._lost = names
        for i, name in enumerate(self.spec.outputs):
            assert self.c.made_set_out_of_service(self.state, i, name in names)

    def set_checks(self, valid, jumps):
        for i, rule in enumerate(replaced(default_rules(self.spec), valid, jumps).values()):
            if rule.stated:
                assert self.c.made_set_check(self.state, i, *map(ctypes.c_float, rule[:3]))
