"""A controller as C99: the kernel's own source, with this controller's tables."""

import re
import textwrap
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from numpy.typing import NDArray

from ddeepc import __version__
from ddeepc.control.checks import default_rules
from ddeepc.control.program import compile_program
from ddeepc.control.relays import least_periods, ripples
from ddeepc.control.spec import Spec
from ddeepc.control.status import Status
from ddeepc.errors import DeePCError
from ddeepc.export.exportable import require_exportable
from ddeepc.files import atomic_write

_KERNEL = (
    *("model.h", "operator.c", "sums.c", "checks.c", "preview.c", "network.c", "estimator.c"),
    *("samples.c", "legacy.c", "window.c", "proposal.c", "projection.c", "targets.c", "step.c"),
)
NO_LIMIT = 1e30  # stands for infinity, which C spells only through math.h


def identifier(text: str) -> str:
    """Return a C name for `text` that cannot clash with the kernel's own."""
    name = re.sub(r"[^a-z0-9]+", "_", text.lower()).strip("_")
    return name if re.match(r"(?!dd(_|$))[a-z]", name) else f"controller_{name}".rstrip("_")


def export_c(spec: Spec, folder: Path, stem: str) -> list[Path]:
    """Write `stem`.h, `stem`.c and `stem`_example.c into `folder`, and return their paths."""
    if not re.fullmatch(r"\w[\w.-]*", stem, re.ASCII):
        raise DeePCError(f"{stem!r} cannot name a C file. Use letters, digits, '_' and '-'.")
    context = c_context(spec, stem)
    paths = {"header.h": f"{stem}.h", "source.c": f"{stem}.c", "example.c": f"{stem}_example.c"}
    with ExitStack() as together:
        for template, file in paths.items():
            text = rendered(template, context)
            together.enter_context(atomic_write(folder / file)).write_text(text, "ascii")
    return [folder / file for file in paths.values()]


def inner_limits(spec: Spec) -> NDArray[np.float32]:
    """Return them in the kernel's order. Rounding to float32 must never widen one."""
    limits, count = spec.limits.flat().clip(-NO_LIMIT, NO_LIMIT), len(spec.limits.sums)
    near = limits.astype(np.float32)
    inward = np.repeat([1, -1, 1, -1], [spec.m + spec.p, 2 * spec.m + spec.p, count, count])
    inner = np.nextafter(near, (inward * np.inf).astype(np.float32))
    return np.where(inward * (near - limits) < 0, inner, near)


def c_context(spec: Spec, stem: str) -> dict[str, Any]:
    """Return all that the templates need."""
    require_exportable(spec)
    program, name = compile_program(spec, adjustable=True, aged=False), identifier(stem)
    tables = program.tables | {"limits": inner_limits(spec)}
    arrays = dict(tables)
    for i, (weight, bias) in enumerate(program.layers):
        arrays |= {f"weight{i}": weight, f"bias{i}": bias}
    if condensed := program.reduction.condensed:
        # Only some functions read these, so that a linker can drop them with the functions.
        arrays["line"] = condensed.line[: spec.horizon]
        del tables["ahead"], tables["forecast"]
    if len(spec.relays):
        arrays["ripples"] = ripples(spec)
    relays = zip(
        spec.relays[:, 0].astype(int),
        least_periods(spec).T.tolist(),
        spec.relays[:, 3:].tolist(),
        strict=True,
    )
    sources = *_KERNEL, *["relays.c"] * bool(len(spec.relays))
    u, y, d = (scale.undo(np.array(0.5)) for scale in (spec.u_scale, spec.y_scale, spec.d_scale))
    step = [*y, *(y + 0.1 * spec.y_scale.span), *u[: spec.m * program.sizes["needs_u_ref"]], *d]
    return {
        "spec": spec,
        "version": __version__,
        "stem": stem,
        "name": name,
        "NAME": name.upper(),
        "flags": list(Status),
        "rules": default_rules(spec).values(),
        "sizes": program.sizes,
        "layers": program.layers,
        "tables": tables,
        "arrays": {field: (_c_type(a.dtype), _values(a)) for field, a in arrays.items()},
        "state": {field: (_c_type(kind), size) for field, (kind, size) in program.state.items()},
        "kernel": "\n".join((files("ddeepc.control") / "c" / f).read_text() for f in sources),
        "relays": [*relays],
        "ripple_rows": len(arrays.get("ripples", ())),
        "start": " ".join(f"{value:.6g}" for value in (*u, *y, *d)),
        "step": " ".join(f"{value:.6g}" for value in step),
    }


def rendered(template: str, context: dict[str, Any]) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("ddeepc.export"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"literal": _literal, "string_literal": _string_literal}
    return templates.get_template(f"{template}.j2").render(context)


def _c_type(kind: Any) -> str:
    return "int" if np.issubdtype(kind, np.integer) else "float"


def _literal(value: float) -> str:
    single = np.float32(min(max(value, -NO_LIMIT), NO_LIMIT) if abs(value) > 1e-37 else 0)
    return np.format_float_scientific(single, trim="0") + "f"


def _values(array: NDArray[Any]) -> str:
    words = map(str if _c_type(array.dtype) == "int" else _literal, array.ravel().tolist())
    lines = textwrap.wrap(", ".join(words), 96, break_on_hyphens=False)
    return textwrap.indent("\n".join(lines), "    ")


def _string_literal(text: str) -> str:
    """Escape all but plain characters, so that a column's name can never become code."""
    plain = re.compile(rb"[\w ().,%+-]")
    parts = (
        chr(b) if plain.match(bytes([b])) else f"\\{b:03o}" for b in text.encode(errors="replace")
    )
    return '"' + "".join(parts) + '"'
