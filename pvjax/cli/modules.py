"""Find the modules in thermal frames, and judge each one."""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pvjax.cli import output
from pvjax.cli.temperatures import add_radiometry, radiometry
from pvjax.errors import InputError

if TYPE_CHECKING:
    from pvjax.field.modules.examiner import Examiner
    from pvjax.thermal.frame import Thermogram

DEFAULT_MODEL = "thermal_frames"


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax modules`."""
    add = parser.add_argument
    add("paths", nargs="+", type=Path, metavar="FRAME", help="files or folders")
    add("--out", type=Path, metavar="DIR", help="write the frames here, with their modules drawn")
    add("--model", default=DEFAULT_MODEL, help="a classifier of crops (default: %(default)s)")
    add("--confidence", type=float, metavar="P", help="the minimum score of a fault")
    add("--healthy", action="append", metavar="CLASS", help="a class that is not a fault")
    add_radiometry(parser)
    output.add_format(parser)


def check_confidence(confidence: float | None) -> None:
    """Raise an `InputError` if `--confidence` was given and is not between 0 and 1."""
    if confidence is not None and not 0 < confidence < 1:
        raise InputError(f"--confidence {confidence} is not valid. Give one between 0 and 1.")


def run(args: argparse.Namespace) -> int:
    """Print the modules of each frame. Return 1 if any frame was unusable, and otherwise 0."""
    check_confidence(args.confidence)
    from pvjax import console
    from pvjax.data.sources.listing import find_images
    from pvjax.field.modules import drawing, records
    from pvjax.field.progress import about_files, track
    from pvjax.thermal.frame import read_thermal

    # A folder may hold the drawings of an earlier run. They count only if they are named.
    settings, named = radiometry(args), set(args.paths)
    images = find_images(args.paths)
    paths = [path for path in images if path in named or not drawing.is_drawing(path)]
    if not paths:
        raise InputError(f"{args.paths[0]} holds no images. Give thermal frames.")
    drawings = drawing.output_paths(paths, args.out) if args.out else {}
    examiner = _load_examiner(args)

    frames: list[dict[str, Any]] = []
    paths_by_note = defaultdict(list)
    for path in track(paths, "Finding modules"):
        try:
            thermogram = read_thermal(path, settings)
            if examiner.needs_degrees:
                thermogram.require_celsius(str(path))
        except InputError as error:
            console.warn(console.one_line(str(error)))
            frames.append({"path": str(path), "error": str(error)})
            continue
        frame = {"path": str(path), **_examine(thermogram, examiner, drawings.get(path))}
        frames.append(frame)
        for note in _notes(path, thermogram, frame):
            paths_by_note[note].append(str(path))

    for note, names in paths_by_note.items():
        console.warn(console.one_line(about_files(names, note)))
    to_rows = records.rows_per_module if args.format == "csv" else records.rows_per_frame
    output.emit(args.format, to_rows(frames), frames)
    return int(any("error" in frame for frame in frames))


def _load_examiner(args: argparse.Namespace) -> "Examiner":
    """Load `--model`, which must be a classifier of module crops."""
    from pvjax import load, runtime

    runtime.configure()
    from pvjax.field.finders import Search, classifies_modules, module_examiner

    model = load(args.model)
    if not classifies_modules(model):
        raise InputError(f"--model {args.model} is not a classifier of module crops. Give one.")
    return module_examiner(model, Search(confidence=args.confidence, healthy=args.healthy))


def _examine(thermogram: "Thermogram", examiner: "Examiner", out: Path | None) -> dict[str, Any]:
    """Return a frame's `modules` and `uninspected` for the output, and draw them if asked to."""
    from pvjax.field.geometry import size_of
    from pvjax.field.modules import coverage, drawing, records

    found = examiner.find(thermogram)
    modules = examiner.examine(found, size_of(thermogram.values))
    if out:
        drawing.write(out, thermogram.picture(), modules, found.gaps)
    return {
        "modules": [records.module_entry(corners, verdict) for corners, verdict in modules],
        "uninspected": coverage.capacity(found.gaps, found.outlines),
    }


def _notes(path: Path, thermogram: "Thermogram", frame: dict[str, Any]) -> list[str]:
    """Return the warnings about a frame. Each completes a sentence that starts with its name."""
    from pvjax.pixels.stack import pages
    from pvjax.thermal.frame import NO_DEGREES

    notes = []
    if thermogram.note not in ("", NO_DEGREES):
        notes.append(thermogram.note)
    if len(pages(path)) > 1:
        notes.append("has more pages than its first. `pvjax inspect` reads them.")
    if not any(module["outlined"] for module in frame["modules"]):
        notes.append("shows no whole modules with visible seams, of about 20 to 200 pixels.")
    if frame["uninspected"]:
        notes.append(
            "shows panels that have no outline, and so were not inspected, except for hot spots."
        )
    return notes
