"""Write a trained model as one portable file, or as ONNX."""

import argparse
import os
from pathlib import Path

from pvjax.cli import predict
from pvjax.errors import InputError

SUFFIXES = (".safetensors", ".onnx")


def configure(parser: argparse.ArgumentParser) -> None:
    predict.add_model(parser)
    parser.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="FILE.safetensors or FILE.onnx (default: the model's name, in this folder)",
    )
    parser.add_argument("--onnx", action="store_true", help="ONNX, under the default name")


def run(args: argparse.Namespace) -> int:
    from pvjax import console
    from pvjax.export.onnx import export_onnx

    out = _target(args)
    model = predict.load_model(args)
    if out.suffix.lower() == ".onnx":
        console.say(f"onnxruntime agrees with JAX to within {export_onnx(model, out):.1g}.")
    else:
        model.saved.save(out)
    print(out)
    return 0


def _target(args: argparse.Namespace) -> Path:
    from pvjax.weights.model_file import FILE_NAME, locate

    sources = [locate(name) for name in (args.model, *args.more)]
    first = Path(os.path.abspath(sources[0]))
    name = first.parent.name if first.name == FILE_NAME else first.stem
    out = (
        args.out or Path(name + "_ensemble" * bool(args.more) + SUFFIXES[args.onnx])
    ).expanduser()
    allowed = SUFFIXES[args.onnx :]
    if out.suffix.lower() not in allowed or out.is_dir():
        raise InputError(f"--out {out} is not valid. Give a file ending in {' or '.join(allowed)}.")
    if out.exists() and any(os.path.exists(s) and os.path.samefile(out, s) for s in sources):
        raise InputError(f"{out} is the model that is being exported. Give another --out.")
    return out
