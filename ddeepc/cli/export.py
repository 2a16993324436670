"""`ddeepc export`."""

import argparse
from pathlib import Path

from ddeepc.errors import DeePCError
from ddeepc.loading import load


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file", metavar="FILE", help="Export this controller file, or models:/NAME@champion."
    )
    parser.add_argument(
        "--format",
        required=True,
        choices=["c", "fmu", "onnx"],
        help="Write the whole controller as C99 or as a co-simulation FMU, or its network as "
        "ONNX (extra: onnx).",
    )
    parser.add_argument(
        "--fmi", type=int, choices=[2, 3], help="Give an FMU this version of FMI (default: 2)."
    )
    parser.add_argument(
        "--out",
        required=True,
        type=Path,
        metavar="PATH",
        help="Write to this file. For C it may also be a folder.",
    )


def main(args: argparse.Namespace) -> None:
    spec, out = load(args.file).spec, args.out
    if out.resolve() == Path(args.file).resolve():
        raise DeePCError(f"--out {out} is the controller itself. Choose another path.")
    if args.fmi and args.format != "fmu":
        raise DeePCError("--fmi is for --format fmu. Leave it out.")
    if args.format == "fmu":
        from ddeepc.export.fmu import export_fmu

        built = " and ".join(export_fmu(spec, out, args.fmi or 2))
        binaries = f"binaries for {built}" if built else "no binary, as no C compiler was found"
        print(f"Wrote {out}, with its C sources and {binaries}.")
        print(f"Step it at least ten times in its period of {spec.period:g} s.")
    elif args.format == "c":
        from ddeepc.export.c import export_c, identifier

        if out.suffix in (".c", ".h"):
            paths = export_c(spec, out.parent, out.stem)
        else:
            paths = export_c(spec, out, identifier(Path(args.file).stem))
        print(f"Wrote {', '.join(map(str, paths))}.\nThe example's first lines say how to run it.")
    else:
        from ddeepc.export.onnx import LEFT_OUT, export_onnx

        difference = export_onnx(spec, out)
        print(
            f"Wrote {out}. In onnxruntime it agrees with the controller within "
            f"{difference:.1e} of each input's range.\n{LEFT_OUT}"
        )
