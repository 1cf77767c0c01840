"""Label images, or find boxes or masks in them, with a trained model."""

import argparse
import collections
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pvjax.cli import output
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.data.inputs import Input
    from pvjax.tasks.predictor import Predictor, Result


def configure(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("paths", nargs="+", metavar="PATH", help="images, folders or videos")
    parser.add_argument(
        "--interval", type=float, metavar="SECONDS", help="between a video's frames (default: 1)"
    )
    parser.add_argument(
        "--top", type=int, default=3, metavar="N", help="classes in a table or CSV (default: 3)"
    )
    parser.add_argument(
        "--other",
        choices=("paper", "fitted"),
        help='label doubtful images "other": under 0.3, or by the model\'s own fitted limits',
    )
    parser.add_argument("--explain", type=Path, metavar="DIR", help="write overlays or boxes here")
    parser.add_argument("--features", action="store_true", help="add feature maps to the overlays")
    parser.add_argument(
        "--confidence", type=float, metavar="P", help="a box's least score (default: the model's)"
    )
    parser.add_argument(
        "--keep-size", action="store_true", help="run a detector at each image's own size"
    )
    parser.add_argument("--masks", type=Path, metavar="DIR", help="write a segmenter's masks here")
    output.add_format(parser)


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", metavar="MODEL", help="a trial's folder, an exported model, or `thermal`"
    )
    parser.add_argument(
        "--with",
        dest="more",
        action="append",
        default=[],
        metavar="MODEL",
        help="a further model, to make an ensemble; may be repeated",
    )


def load_model(args: argparse.Namespace) -> "Predictor":
    import pvjax
    from pvjax import runtime

    runtime.configure()
    return pvjax.load(args.model, *args.more)


def run(args: argparse.Namespace) -> int:
    _check(args)
    from pvjax import console

    model = load_model(args)
    inputs, times = _inputs(args, model)
    stream = model.stream(inputs, **_options(args, model))
    with console.progress() as bar:
        predictions = list(bar.track(stream, len(inputs) // model.bands, description="Predicting"))
    warn_about(predictions)
    rows = [
        {"path": p.path, "time": times.get(p.path)} | row if times else row
        for p in predictions
        for row in ([p.document()] if args.format == "json" else p.rows(args.top))
    ]
    if args.format == "table" and times:  # It would round 100.25 seconds to four digits.
        rows = [row | {"time": "" if row["time"] is None else f"{row['time']:.2f}"} for row in rows]
    output.emit(args.format, rows)
    return int(any(prediction.error for prediction in predictions))


def _inputs(
    args: argparse.Namespace, model: "Predictor"
) -> tuple[list["Input"], dict[str | None, float]]:
    """Each image once, and the time of each that is a frame of a video."""
    from pvjax.data.inputs import frames_of, inputs_of
    from pvjax.pixels.raster import VIDEO_SUFFIXES

    inputs, times = list["Input"](), dict[str | None, float]()
    for path in args.paths:
        file = Path(path).expanduser()
        if file.suffix.lower() not in VIDEO_SUFFIXES or file.is_dir():
            inputs += inputs_of(path)
        elif model.bands == 2 or model.preprocessing.temperatures:
            wanted = "pairs" if model.bands == 2 else "temperatures"
            raise InputError(f"{path} is a video, and this model takes {wanted}. Give images.")
        else:
            for image, time in frames_of(file, args.interval or 1):
                inputs.append(image)
                times[image.path] = time
    if args.interval and not times:
        raise InputError("--interval is for videos. Name a video file, or drop it.")
    return list({image.path: image for image in inputs}.values()), times


def warn_about(predictions: Sequence["Result"]) -> None:
    """Every file that failed, and each kind of doubt once."""
    from pvjax import console
    from pvjax.report.text import one_line

    doubted = collections.defaultdict(list)
    for prediction in predictions:
        if prediction.error:
            console.warn(one_line(prediction.error))
        for doubt in prediction.warnings:
            doubted[doubt].append(prediction.path)
    for doubt, (first, *rest) in doubted.items():
        console.warn(one_line(f"{first}{f' (and {len(rest):,} more)' if rest else ''} {doubt}"))


def _options(args: argparse.Namespace, model: "Predictor") -> dict[str, Any]:
    for name in ("other", "explain", "features", "confidence", "keep_size", "masks"):
        if name not in model.options and getattr(args, name):
            task = model.saved.description.task
            raise InputError(
                f'--{name.replace("_", "-")} has no use in the task "{task}". Drop it.'
            )
    return {name: getattr(args, name) for name in model.options}


def _check(args: argparse.Namespace) -> None:
    if args.top < 1:
        raise InputError(f"--top {args.top} is not valid. Give 1 or more.")
    if args.interval is not None and not 0 < args.interval < 1e9:
        raise InputError(f"--interval {args.interval:g} is not valid. Give seconds above 0.")
    if args.features and not args.explain:
        raise InputError("--features adds to the overlays. Give --explain DIR too.")
    args.explain = _folder("--explain", args.explain, args.paths)
    args.masks = _folder("--masks", args.masks, args.paths)


def _folder(flag: str, folder: Path | None, inputs: Sequence[str]) -> Path | None:
    if folder is None:
        return None
    if (folder := folder.expanduser()).is_file():
        raise InputError(f"{flag} {folder} is a file. Give a folder.")
    for path in inputs:
        if folder.resolve().is_relative_to(Path(path).expanduser().resolve()):
            raise InputError(f"{flag} {folder} lies in the input {path}. Give a folder outside it.")
    return folder
