"""Time the ways of batching trials on this machine, and check each against a lone trial.

The output names the device and the versions, so that it can be pasted into a bug report.
"""

import argparse
import dataclasses

from pvjax.cli import output


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the arguments of `pvjax benchmark`."""
    parser.add_argument(
        "--exp",
        default="fusion_ratio",
        metavar="NAME|FILE.toml",
        help="its first variant is timed (default: fusion_ratio)",
    )
    parser.add_argument("--scale", choices=("quick", "medium", "paper"), default="quick")
    parser.add_argument("--data", metavar="NAME|FOLDER|ZIP", help="the images")
    parser.add_argument(
        "--set", nargs="+", action="extend", metavar="KEY=VALUE", help="as train.dtype=bfloat16"
    )
    parser.add_argument(
        "--trials", type=int, metavar="N", help="in the stack (default: up to 64; 4 on a CPU)"
    )
    output.add_format(parser)


def run(args: argparse.Namespace) -> int:
    """Print a row for each way of batching. Returns 1 if one disagrees with the lone trial."""
    import jax

    from pvjax import cluster, console, runtime
    from pvjax.sweep.experiment import load_experiment, parse_assignments
    from pvjax.version import __version__

    overrides = parse_assignments(args.set or ())
    if args.data:
        overrides["data.source"] = args.data
    experiment = load_experiment(args.exp, args.scale)
    runtime.configure()
    cluster.check_job()
    from pvjax.sweep.benchmark import MAX_DIFFERENCE, benchmark
    from pvjax.sweep.plan import plan

    result = benchmark(plan(experiment, overrides), args.trials)
    device = jax.local_devices()[0]
    name = runtime.processor() if device.platform == "cpu" else device.device_kind
    heading = (
        f"pvjax {__version__}, JAX {jax.__version__}, {name}\n{result.setting}\n"
        f"Measured matmul peak: {result.peak_flops / 1e12:.3g} TFLOP/s"
    )
    if args.format == "table":
        print(heading)
    else:
        console.say(heading)
    output.emit(args.format, [dataclasses.asdict(row) for row in result.measurements])

    wrong = [row.batching for row in result.measurements if not row.max_difference < MAX_DIFFERENCE]
    for batching in wrong:
        console.warn(
            f"trials computed with {batching} differ from lone ones by more than rounding "
            f"explains. Do not use run.batching = {batching} here, and please report this output."
        )
    return 1 if wrong else 0
