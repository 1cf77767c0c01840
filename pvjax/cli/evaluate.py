"""Score a trained model, or all the models of a sweep, on labelled images."""

import argparse

from pvjax import console
from pvjax.cli import output, predict
from pvjax.errors import InputError


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax evaluate`."""
    predict.add_model(parser)
    parser.add_argument(
        "--data", required=True, metavar="SPEC", help="a name, folder, zip or TFDS set"
    )
    parser.add_argument("--labels", metavar="FILE", help="a CSV, JSON or XML file of labels")
    parser.add_argument(
        "--split",
        choices=("test", "val", "all"),
        help="default: the model's test split if this is its training data, else all",
    )
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    """Print the metrics, overall and by class. Return 1 if an image could not be read, else 0."""
    if _is_sweep(args.model):
        return _evaluate_sweep(args)
    evaluation = predict.load_model(args).evaluate(args.data, args.labels, args.split)
    predict.warn_about(evaluation.predictions)
    console.say(evaluation.summary)

    document = evaluation.document
    class_rows = []
    for name, metrics in document["per_class"].items():
        class_rows.append({"class": name, **metrics, "support": int(metrics["support"])})

    # A terminal gets two tables, since the classes have other columns than the whole.
    if args.format == "table":
        output.emit("table", [{"images": document["images"], **document["metrics"]}])
        if class_rows:
            print()
            output.emit("table", class_rows)
    else:
        overall_row = {"class": "(all)", "support": document["images"], **document["metrics"]}
        output.emit(args.format, [overall_row, *class_rows], document)
    return 0 if evaluation.flawless else 1


def _is_sweep(model: str) -> bool:
    """Tell whether MODEL is a workdir with several models. One with a single model names that."""
    from pvjax.storage.remote import open_path
    from pvjax.weights.model_file import FILE_NAME

    path = open_path(model).expanduser()
    return (path / "sweep.json").is_file() and len(list(path.glob(f"*/{FILE_NAME}"))) > 1


def _evaluate_sweep(args: argparse.Namespace) -> int:
    """Print the sweep's results with the data as one more test set, and return the exit code."""
    from pvjax import runtime

    for flag, value in {"--with": args.more, "--split": args.split}.items():
        if value:
            raise InputError(f"{flag} is for one model. Drop it, or name one trial's folder.")
    runtime.configure()
    from rich.console import Console

    from pvjax.report.terminal import print_sources
    from pvjax.sweep.sources import evaluate_sweep
    from pvjax.sweep.workdir import Workdir

    results, source = evaluate_sweep(Workdir(args.model), args.data, args.labels)
    if args.format == "table":
        print_sources(results, Console())
    else:
        output.emit_results(args.format, results)
    console.say("The workdir is unchanged. To add this data to its reports, set test.sources.")
    return 1 if source.dataset.skipped else 0
