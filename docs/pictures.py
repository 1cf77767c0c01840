"""Draw the manual's diagrams into docs/pictures. Run it as `python docs/pictures.py`."""

from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch

BLUE, ORANGE, GREY, INK = "#dbe9f6", "#fde3c8", "#eeeeee", "#333333"
Point = tuple[float, float]


def canvas(width: float, height: float) -> Axes:
    """Make an empty drawing whose coordinates run from (0, 0) to (width, height)."""
    axes = Figure((0.62 * width, 0.62 * height)).add_axes((0, 0, 1, 1))
    axes.set(xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()
    return axes


def box(axes: Axes, x: float, y: float, text: str, colour: str, width: float = 1.7) -> None:
    """Draw text in a rounded box whose centre is at (x, y)."""
    corner = x - width / 2, y - 0.42
    axes.add_patch(FancyBboxPatch(corner, width, 0.84, "round,pad=0.03", fc=colour, ec=INK, lw=0.7))
    axes.text(x, y, text, ha="center", va="center", size=9, color=INK)


def arrow(axes: Axes, start: Point, end: Point) -> None:
    """Draw a straight arrow."""
    style = {"arrowstyle": "-|>", "color": INK, "lw": 0.9, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", end, start, arrowprops=style)


def ctfnet() -> Axes:
    """Draw CTFNet: the ViT above, the CNN below, and a guide between them at each stage."""
    axes = canvas(15, 4.2)
    box(axes, 0.75, 2.1, "image", GREY, 1.1)
    arrow(axes, (0.75, 2.55), (1.95, 3.4))
    arrow(axes, (0.75, 1.65), (1.95, 0.8))
    for stage, ratio in enumerate(("1/8", "1/4", "1/2", "1")):
        x = 2.85 + 2.85 * stage
        plus = x + 1.4  # Where the guide is added to the CNN's map.
        box(axes, x, 3.4, "ViT: depth\n× encoder block", ORANGE, 1.8)
        box(axes, x, 0.8, f"CNN: dense\nstage {stage + 1}", BLUE, 1.8)
        box(axes, plus, 2.1, f"guide × ratio {stage + 1}\n({ratio} in the paper)", "white", 2.2)
        axes.plot([x + 0.93, plus, plus], [3.4, 3.4, 2.56], color=INK, lw=0.9)
        if stage < 3:
            arrow(axes, (plus, 3.4), (x + 1.92, 3.4))
        arrow(axes, (plus, 1.65), (plus, 1.0))
        arrow(axes, (x + 0.93, 0.8), (x + 1.92, 0.8))
        ring = {"boxstyle": "circle,pad=0.12", "fc": "white", "ec": INK, "lw": 0.7}
        axes.text(plus, 0.8, "+", ha="center", va="center", size=10, bbox=ring)
    box(axes, 14.05, 0.8, "pool and\nclassify", GREY, 1.4)
    return axes


def launch() -> Axes:
    """Draw the files that a launch passes through: planning to the right, then training back."""
    axes = canvas(15, 3.4)
    planning = ["--exp\ncli/launch.py", "Experiment\nsweep/experiment.py", "Trials\nsweep/plan.py"]
    planning += ["workdir\nsweep/sweep.py", "stacks\nsweep/runner.py"]
    training = ["report\nreport/write.py", "results\nsweep/record.py", "Step\ntrain/step.py"]
    training += ["Program\ntrain/program.py", "Trainer\ntrain/trainer.py"]
    for column, (above, below) in enumerate(zip(planning, training, strict=True)):
        x = 1.5 + 3 * column
        box(axes, x, 2.6, above, BLUE, 2.45)
        box(axes, x, 0.8, below, ORANGE if column > 1 else GREY, 2.45)
        if column:
            arrow(axes, (x - 1.74, 2.6), (x - 1.26, 2.6))
            arrow(axes, (x - 1.26, 0.8), (x - 1.74, 0.8))
    arrow(axes, (13.5, 2.15), (13.5, 1.25))
    return axes


if __name__ == "__main__":
    matplotlib.rcParams["svg.hashsalt"] = "pvjax"
    for draw in (ctfnet, launch):
        path = Path(__file__).with_name("pictures") / f"{draw.__name__}.svg"
        draw().figure.savefig(path, metadata={"Date": None})
