"""Write a trained model as one portable file, or as ONNX."""

import argparse
import os
from pathlib import Path

from pvjax import console
from pvjax.cli import predict
from pvjax.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax export`."""
    predict.add_model(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="FILE.safetensors or FILE.onnx (default: the model's name, in this folder)",
    )
    parser.add_argument("--onnx", action="store_true", help="ONNX, under the default name")


def run(args: argparse.Namespace) -> int:
    """Write the file in the format that its suffix names, and print its path."""
    from pvjax.export.onnx import export_onnx

    out = _output_path(args)
    model = predict.load_model(args)
    if out.suffix.lower() == ".onnx":
        difference = export_onnx(model, out)
        console.say(f"onnxruntime agrees with JAX to within {difference:.1g}.")
    else:
        model.saved.save(out)
    print(out)
    return 0


def _output_path(args: argparse.Namespace) -> Path:
    """Return the file to write: `--out`, or else one that is named after the first model."""
    from pvjax.weights.model_file import FILE_NAME, locate

    sources = [locate(name) for name in (args.model, *args.more)]
    suffixes = [".onnx"] if args.onnx else [".safetensors", ".onnx"]
    if args.out:
        out = args.out.expanduser()
    else:
        first = Path(os.path.abspath(sources[0]))
        name = first.parent.name if first.name == FILE_NAME else first.stem
        out = Path(f"{name}_ensemble{suffixes[0]}" if args.more else f"{name}{suffixes[0]}")

    if out.suffix.lower() not in suffixes or out.is_dir():
        endings = " or ".join(suffixes)
        raise InputError(f"--out {out} is not valid. Give a file ending in {endings}.")
    for source in sources:
        if out.exists() and os.path.exists(source) and os.path.samefile(out, source):
            raise InputError(f"{out} is the model that is being exported. Give another --out.")
    return out
