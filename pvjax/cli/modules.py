"""Find the modules in thermal frames, and judge each one."""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import Any

from pvjax.cli import output
from pvjax.cli.temperatures import add_radiometry, radiometry
from pvjax.errors import InputError

DEFAULT_MODEL = "thermal"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", type=Path, metavar="FRAME", help="files or folders")
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="write the frames here, with their modules drawn")
    add("--model", default=DEFAULT_MODEL, help="a classifier of crops (default: %(default)s)")
    add("--confidence", type=float, metavar="P", help="the least score of a fault")
    add("--healthy", action="append", metavar="CLASS", help="a class that is no fault")
    add_radiometry(parser)
    output.add_format(parser)


def check_confidence(confidence: float | None) -> None:
    if confidence is not None and not 0 < confidence < 1:
        raise InputError(f"--confidence {confidence} is not valid. Give one between 0 and 1.")


def run(args: argparse.Namespace) -> int:
    check_confidence(args.confidence)
    from pvjax import console, load, runtime
    from pvjax.data.sources.listing import find_images
    from pvjax.field.geometry import size_of
    from pvjax.field.modules import drawing, records
    from pvjax.field.modules.coverage import in_modules
    from pvjax.field.progress import track
    from pvjax.field.temperatures import said_of
    from pvjax.pixels.stack import pages
    from pvjax.report.text import one_line
    from pvjax.thermal.frame import NO_DEGREES, read_thermal

    settings, named = radiometry(args), set(args.paths)
    paths = [
        path for path in find_images(args.paths) if path in named or not drawing.is_drawn(path)
    ]
    if not paths:
        raise InputError(f"{args.paths[0]} holds no images. Give thermal frames.")
    targets = drawing.targets(paths, args.out) if args.out else {}
    runtime.configure()
    from pvjax.field.finders import Search, judges_modules, module_examiner

    if not judges_modules(model := load(args.model)):
        raise InputError(f"--model {args.model} is no classifier of module crops. Give one.")
    examiner = module_examiner(model, Search(confidence=args.confidence, healthy=args.healthy))
    frames: list[dict[str, Any]] = []
    notes = defaultdict(list)
    for path in track(paths, "Finding modules"):
        try:
            thermogram = read_thermal(path, settings)
            if examiner.needs_degrees:
                thermogram.require_celsius(str(path))
        except InputError as error:
            console.warn(one_line(str(error)))
            frames.append({"path": str(path), "error": str(error)})
            continue
        found = examiner.find(thermogram)
        judged = examiner.examine(found, size_of(thermogram.values))
        modules = [records.in_frame(*each) for each in judged]
        room = in_modules(found.gaps, found.outlines)
        frames.append({"path": str(path), "modules": modules, "uninspected": room})
        if args.out:
            drawing.write(targets[path], thermogram.picture(), judged, found.gaps)
        for note, holds in (
            (thermogram.note, thermogram.note not in ("", NO_DEGREES)),
            ("has more pages than its first. `pvjax inspect` reads them.", len(pages(path)) > 1),
            ("shows no whole modules of about 20 to 200 pixels.", not judged),
            ("shows panels that have no outline, and so were not inspected.", room),
        ):
            if holds:
                notes[note].append(str(path))
    for note, names in notes.items():
        console.warn(one_line(said_of(names, note)))
    rows = records.each_module(frames) if args.format == "csv" else records.each_frame(frames)
    output.emit(args.format, rows, frames)
    return int(any("error" in frame for frame in frames))
