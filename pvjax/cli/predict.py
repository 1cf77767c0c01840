"""Label images, or find boxes or masks in them, with a trained model.

The other commands that take a MODEL argument share `add_model` and `load_model` with this one.
"""

import argparse
import collections
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pvjax import console
from pvjax.cli import output
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.data.inputs import Input
    from pvjax.tasks.predictor import Predictor, Result

TASK_OPTIONS = ("other", "explain", "features", "confidence", "keep_size", "masks")
"""The options that only some tasks take. A `Predictor` lists those that it does in `options`."""


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax predict`."""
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
        "--confidence", type=float, metavar="P", help="a box's minimum score (default: the model's)"
    )
    parser.add_argument(
        "--keep-size", action="store_true", help="run a detector at each image's own size"
    )
    parser.add_argument("--masks", type=Path, metavar="DIR", help="write a segmenter's masks here")
    output.add_format(parser)


def add_model(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that name a trained model, or the members of an ensemble."""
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
    """Set JAX up, and load the model that the arguments of `add_model` name."""
    import pvjax
    from pvjax import runtime

    runtime.configure()
    return pvjax.load(args.model, *args.more)


def run(args: argparse.Namespace) -> int:
    """Print a prediction for each image. Return 1 if any could not be read, and otherwise 0."""
    _check_arguments(args)
    model = load_model(args)
    inputs = _find_inputs(args, model)

    stream = model.stream(inputs.images, **_task_options(args, model))
    total = len(inputs.images) // model.bands
    with console.progress() as bar:
        predictions = list(bar.track(stream, total, description="Predicting"))

    warn_about(predictions)
    output.emit(args.format, _rows(predictions, inputs.frame_times, args))
    return 1 if any(prediction.error for prediction in predictions) else 0


def warn_about(predictions: Sequence["Result"]) -> None:
    """Warn about every file that could not be read, and about each kind of doubt once."""
    paths_by_doubt = collections.defaultdict(list)
    for prediction in predictions:
        if prediction.error:
            console.warn(console.one_line(prediction.error))
        for doubt in prediction.warnings:
            paths_by_doubt[doubt].append(prediction.path)

    for doubt, (first, *others) in paths_by_doubt.items():
        subject = f"{first} (and {len(others):,} more)" if others else first
        console.warn(console.one_line(f"{subject} {doubt}"))


@dataclass
class _Inputs:
    """The images to predict, and the time in seconds of each video frame among them, by path."""

    images: list["Input"] = field(default_factory=list)
    frame_times: dict[str | None, float] = field(default_factory=dict)


def _find_inputs(args: argparse.Namespace, model: "Predictor") -> _Inputs:
    """Expand the given files, folders and videos into images, each of which counts once."""
    from pvjax.data.inputs import frames_of, inputs_of
    from pvjax.pixels.raster import VIDEO_SUFFIXES

    found = _Inputs()
    for path in args.paths:
        file = Path(path).expanduser()
        is_video = file.suffix.lower() in VIDEO_SUFFIXES and not file.is_dir()
        if not is_video:
            found.images += inputs_of(path)
            continue
        if model.bands == 2 or model.preprocessing.temperatures:
            wanted = "pairs" if model.bands == 2 else "temperatures"
            raise InputError(f"{path} is a video, and this model takes {wanted}. Give images.")
        for image, time in frames_of(file, args.interval or 1):
            found.images.append(image)
            found.frame_times[image.path] = time

    if args.interval and not found.frame_times:
        raise InputError("--interval is for videos. Name a video file, or drop it.")
    found.images = list({image.path: image for image in found.images}.values())
    return found


def _rows(
    predictions: Sequence["Result"], frame_times: dict[str | None, float], args: argparse.Namespace
) -> list[dict[str, Any]]:
    """Turn predictions into rows to print. If any input was a video, each row has a `time`."""
    rows = []
    for prediction in predictions:
        leading: dict[str, Any] = {}
        if frame_times:
            time: Any = frame_times.get(prediction.path)
            if args.format == "table":  # A table would round 100.25 seconds to four digits.
                time = "" if time is None else f"{time:.2f}"
            leading = {"path": prediction.path, "time": time}
        if args.format == "json":
            rows.append(leading | prediction.document())
        else:
            rows.extend(leading | row for row in prediction.rows(args.top))
    return rows


def _task_options(args: argparse.Namespace, model: "Predictor") -> dict[str, Any]:
    """Return the options that the model's task takes, and refuse any other that was given."""
    for name in TASK_OPTIONS:
        if name not in model.options and getattr(args, name):
            flag, task = "--" + name.replace("_", "-"), model.saved.description.task
            raise InputError(f'{flag} has no use in the task "{task}". Drop it.')
    return {name: getattr(args, name) for name in model.options}


def _check_arguments(args: argparse.Namespace) -> None:
    """Refuse bad values before the model is loaded, and expand `~` in the output folders."""
    if args.top < 1:
        raise InputError(f"--top {args.top} is not valid. Give 1 or more.")
    if args.interval is not None and not 0 < args.interval < 1e9:
        raise InputError(f"--interval {args.interval:g} is not valid. Give seconds above 0.")
    if args.features and not args.explain:
        raise InputError("--features adds to the overlays. Give --explain DIR too.")
    args.explain = _output_folder("--explain", args.explain, args.paths)
    args.masks = _output_folder("--masks", args.masks, args.paths)


def _output_folder(flag: str, folder: Path | None, inputs: Sequence[str]) -> Path | None:
    """Return the folder that `flag` names, unless it is a file or lies in one of the inputs."""
    if folder is None:
        return None
    folder = folder.expanduser()
    if folder.is_file():
        raise InputError(f"{flag} {folder} is a file. Give a folder.")
    for path in inputs:
        if folder.resolve().is_relative_to(Path(path).expanduser().resolve()):
            raise InputError(f"{flag} {folder} lies in the input {path}. Give a folder outside it.")
    return folder
