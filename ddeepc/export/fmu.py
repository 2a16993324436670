"""A controller as a co-simulation FMU: its exported C, a wrapper, and the binaries we can build."""

import hashlib
import platform
import shutil
import subprocess
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from ddeepc import __version__
from ddeepc.control.spec import METHODS, Spec
from ddeepc.control.status import Status
from ddeepc.errors import DeePCError
from ddeepc.export import fmi_functions
from ddeepc.export.c import NO_LIMIT, c_context, identifier, inner_limits, rendered
from ddeepc.files import atomic_write

_SYSTEMS = {"linux": ("linux", ".so"), "win32": ("windows", ".dll"), "darwin": ("darwin", ".dylib")}
_MACHINES = {"amd64": "x86_64", "arm64": "aarch64"}
_MINGW = "x86_64-w64-mingw32-gcc"
_STATUS = ", ".join(f"{flag.value} {flag}" for flag in Status)


class Variable(NamedTuple):
    name: str
    role: str
    column: int
    causality: str
    kind: str
    """The letter of its type, as in `fmi_functions.SERVED`."""
    start: float
    description: str


def variables_of(spec: Spec) -> list[Variable]:
    """Return them in the order of their value references, with the parameters last."""
    u, y, d = (scale.undo(np.array(0.5)) for scale in (spec.u_scale, spec.y_scale, spec.d_scale))
    m, p, ours, limits = spec.m, spec.p, bool(spec.forecast), inner_limits(spec)
    u = u.clip(limits[:m], limits[m + p : 2 * m + p])
    u[spec.relays[:, 0].astype(int)] = spec.relays[:, 3]
    inputs, outputs = spec.inputs, spec.outputs
    prices = spec.prices if len(spec.prices) else np.zeros(m + p)
    low, high, rates = np.split(limits[: 3 * m + 2 * p], [m + p, 2 * (m + p)])
    groups: list[tuple[str, str, tuple[str, ...], str, str, Any, Any, str]] = [
        ("u", "", inputs, "output", "r", u, True, "command"),
        ("y", "", outputs, "input", "r", y, True, "measurement"),
        ("y_ref", ".setpoint", outputs, "input", "r", y, spec.tracked, "set-point"),
        (
            "u_ref",
            ".setpoint",
            inputs,
            "input",
            "r",
            u,
            METHODS[spec.method].needs_u_ref,
            "steady input",
        ),
        ("d", "", spec.disturbances, "input", "r", d, True, "measurement"),
        ("age", ".age", outputs, "input", "r", 0, spec.intervals > 1, "age of the result, in s"),
        ("manual", ".manual", inputs, "input", "b", 0, ours, "whether someone else sets it"),
        ("readback", ".readback", inputs, "input", "r", u, ours, "its position while in manual"),
        ("out", ".out_of_service", outputs, "input", "b", 0, ours, "whether to go on without it"),
        ("start", ".start", inputs, "parameter", "r", u, True, "its position at the start"),
        ("u_low", ".low", inputs, "parameter", "r", low[:m], ours, "low limit"),
        ("u_high", ".high", inputs, "parameter", "r", high[:m], ours, "high limit"),
        ("rate", ".rate", inputs, "parameter", "r", rates, ours, "largest change in a period"),
        ("y_low", ".low", outputs, "parameter", "r", low[m:], ours, "low limit"),
        ("y_high", ".high", outputs, "parameter", "r", high[m:], ours, "high limit"),
        ("price", ".price", inputs + outputs, "parameter", "r", prices, ours, "cost of one unit"),
    ]
    status = "controller.status" if "status" in inputs + outputs + spec.disturbances else "status"
    found = [
        Variable(
            status, "status", 0, "output", "i", -1, f"-1 before the start, or a sum of: {_STATUS}"
        )
    ]
    for role, suffix, names, causality, kind, starts, wanted, words in groups:
        rows = zip(
            names,
            np.broadcast_to(starts, len(names)),
            np.broadcast_to(wanted, len(names)),
            strict=True,
        )
        found += [
            Variable(
                _printable(name + suffix),
                role,
                i,
                causality,
                kind,
                float(start),
                _printable(f"{spec.label(name)}: {words}"),
            )
            for i, (name, start, exists) in enumerate(rows)
            if exists
        ]
    if len({each.name for each in found}) < len(found):
        raise DeePCError(
            "The controller's columns give two variables one name. Rename one, and fit again."
        )
    return found


def export_fmu(spec: Spec, path: Path, version: int = 2) -> list[str]:
    """Write the FMU, and return the platforms for which it has a binary."""
    stem, variables = identifier(path.stem), variables_of(spec)
    context = c_context(spec, stem)
    sources = {
        f"{stem}.h": rendered("header.h", context),
        f"{stem}.c": rendered("source.c", context),
    }
    digest = hashlib.sha256(repr((sources, variables)).encode()).digest()
    token = f"{{{uuid.UUID(bytes=digest[:16])}}}"
    used = {
        "u",
        "y",
        "y_ref",
        "d",
        "start",
        "status",
        "age" if context["sizes"]["rare"] else "u_ref",
    }
    roles = {
        role: [-1] * (spec.m + spec.p + len(spec.disturbances))
        for role in sorted(used | {x.role for x in variables})
    }
    for reference, each in enumerate(variables):
        roles[each.role][each.column] = reference
    context |= {
        "v": version,
        "token": token,
        "variables": variables,
        "roles": roles,
        "types": "".join(x.kind.upper() if x.causality == "output" else x.kind for x in variables),
        "first_parameter": [each.causality for each in variables].index("parameter"),
        "served": fmi_functions.SERVED[version],
        "others": [*fmi_functions.others(version)],
    }
    sources[f"{stem}_fmu.c"] = rendered("fmu.c", context)
    members = {f"sources/{name}": text.encode() for name, text in sources.items()}
    compiled = [name for name in sources if name.endswith(".c")]
    members["modelDescription.xml"] = _description(spec, stem, version, token, variables, compiled)
    if version == 3:
        members["sources/buildDescription.xml"] = _build_description(stem, compiled)
    own_header = {f"fmi{version}Functions.h": rendered("fmi_types.h", context)}
    binaries = dict(_binaries(sources | own_header, stem, version))
    with atomic_write(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, content in (members | binaries).items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return [name.split("/")[1] for name in binaries]


def _description(
    spec: Spec, stem: str, version: int, token: str, variables: list[Variable], sources: list[str]
) -> bytes:
    root = Element("fmiModelDescription", fmiVersion=f"{version}.0", modelName=stem)
    root.set("guid" if version == 2 else "instantiationToken", token)
    root.set(
        "description",
        f"It samples every {spec.period:g} s. A limit of {NO_LIMIT:g} stands for none.",
    )
    root.set("generationTool", f"ddeepc {__version__}")
    how = SubElement(
        root, "CoSimulation", modelIdentifier=stem, canHandleVariableCommunicationStepSize="true"
    )
    if version == 2:
        how.set("canNotUseMemoryManagementFunctions", "true")
        listed = SubElement(how, "SourceFiles")
        listed.extend(Element("File", name=name) for name in sources)
    SubElement(SubElement(root, "LogCategories"), "Category", name="logStatusError")
    stop, step = (f"{spec.period * rows:.12g}" for rows in (4 * spec.horizon, 0.1))
    SubElement(root, "DefaultExperiment", startTime="0", stopTime=stop, stepSize=step)
    table, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    words = {letter: word for word, _, letter in fmi_functions.SERVED[version]}
    for reference, each in enumerate(variables):
        parameter = "fixed" if each.role == "start" else "tunable"
        about = {
            "name": each.name,
            "valueReference": str(reference),
            "description": each.description,
        }
        about |= {
            "causality": each.causality,
            "variability": parameter if each.causality == "parameter" else "discrete",
        }
        start = (
            {}
            if each.causality == "output"
            else {"start": "false" if each.kind == "b" else repr(each.start)}
        )
        if version == 2:
            SubElement(SubElement(table, "ScalarVariable", about), words[each.kind], start)
        else:
            SubElement(table, words[each.kind], about | start)
    outputs = [k for k, each in enumerate(variables) if each.causality == "output"]
    if version == 2:
        SubElement(structure, "Outputs").extend(
            Element("Unknown", index=str(k + 1), dependencies="") for k in outputs
        )
        SubElement(structure, "InitialUnknowns").extend(
            Element("Unknown", index=str(k + 1)) for k in outputs
        )
    else:
        SubElement(
            table,
            "Float64",
            name="fmu.time",
            valueReference=str(len(variables)),
            causality="independent",
            variability="continuous",
        )
        structure.extend(Element("Output", valueReference=str(k), dependencies="") for k in outputs)
        structure.extend(Element("InitialUnknown", valueReference=str(k)) for k in outputs)
    return _xml(root)


def _build_description(stem: str, sources: list[str]) -> bytes:
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    files = SubElement(
        SubElement(root, "BuildConfiguration", modelIdentifier=stem),
        "SourceFileSet",
        language="C99",
    )
    files.extend(Element("SourceFile", name=name) for name in sources)
    return _xml(root)


def _xml(root: Element) -> bytes:
    indent(root)
    return bytes(tostring(root, "UTF-8", xml_declaration=True))


def _binaries(sources: dict[str, str], stem: str, version: int) -> Iterator[tuple[str, bytes]]:
    """Build for this computer, and for Windows if MinGW is here. A tool can build any other."""
    machine, targets = platform.machine().lower(), {}
    if (own := shutil.which("cc") or shutil.which("gcc")) and sys.platform in _SYSTEMS:
        targets[_MACHINES.get(machine, machine), *_SYSTEMS[sys.platform]] = own
    if mingw := shutil.which(_MINGW):
        targets["x86_64", *_SYSTEMS["win32"]] = mingw
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, "ascii")
        for (machine, system, suffix), compiler in targets.items():
            words = [
                compiler,
                "-std=c99",
                "-O2",
                "-shared",
                "-fPIC",
                "-DDISABLE_PREFIX",
                "-o",
                f"built{suffix}",
            ]
            done = subprocess.run(
                [*words, f"{stem}.c", f"{stem}_fmu.c"], cwd=folder, capture_output=True, text=True
            )
            if done.returncode:
                raise DeePCError(
                    f"{compiler} could not build the FMU. Mend it, or take it off the path.\n"
                    f"{done.stderr[-800:]}"
                )
            place = (
                f"{machine}-{system}" if version == 3 else f"{system.replace('windows', 'win')}64"
            )
            yield f"binaries/{place}/{stem}{suffix}", Path(folder, f"built{suffix}").read_bytes()


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
