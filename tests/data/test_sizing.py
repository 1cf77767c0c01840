import numpy as np
import pytest
from PIL import Image

from pvjax.data import sizing
from pvjax.errors import InputError
from pvjax.tasks.detect.task import Detection
from pvjax.tasks.registry import parse_config, task_class


@pytest.mark.parametrize(
    ("boxes", "side"),
    [
        ({"cell": (0.05, 0.1)}, 416),
        ({"cell": (0.05, 0.1), "string": (0.25, 1)}, 288),
        ({"speck": (1 / 80, 0.1), "string": (0.25, 1)}, 640),
        ({"line": (0, 0.1)}, 1024),
    ],
)
def test_large_boxes_lower_the_resolution_and_thin_ones_raise_it(boxes, side):
    assert sizing.suited_side({name: np.array([box]) for name, box in boxes.items()}) == side


@pytest.fixture(scope="module")
def settings(tmp_path_factory):
    """Every 600×600 image has three scratches of 18×54 pixels, and one in three a dark string."""
    folder, rng = tmp_path_factory.mktemp("modules"), np.random.default_rng(0)
    for i in range(12):
        Image.fromarray(rng.integers(0, 255, (20, 20), np.uint8)).resize((600, 600)).save(
            folder / f"{i}.jpg"
        )
        lines = [f"0 0.{x} 0.5 0.03 0.09" for x in (5, 6, 7)] + ["1 0.2 0.5 0.25 1"] * (i % 3 == 0)
        (folder / f"{i}.txt").write_text("\n".join(lines))
    (folder / "classes.txt").write_text("scratch\nstring")
    source = {"model.name": "mfnet_small", "data.source": str(folder), "train.batch_size": 2}
    return source | {"data.max_side": "auto", "augment.window": "auto"}


@pytest.mark.parametrize(("classes", "side", "window"), [([], 288, 288), (["scratch"], 416, 96)])
def test_a_rare_class_decides_the_window(settings, capsys, classes, side, window):
    config = parse_config(settings | {"data.classes": classes}, "test")
    task = Detection(config)
    assert task.preprocessing.shape == Detection.infer_shapes(config.data)[1] == (side, side, 1)
    assert task.example_batch()["image"].shape == (2, window, window, 1)
    assert task.epoch_size * window**2 == pytest.approx(len(task.splits.train) * side**2, rel=0.01)
    assert "unlikely" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("key", "value", "name"),
    [
        ("augment.window", 96, "string"),
        ("data.max_side", 64, "scratch"),
        ("model.options.anchors", [[10, 20]] * 9, "string"),
    ],
)
def test_a_class_that_a_setting_loses_is_named(settings, capsys, key, value, name):
    Detection(parse_config(settings | {key: value}, "test"))
    said = " ".join(capsys.readouterr().err.split())
    assert said.count("unlikely") == 1 and f"'{name}' is unlikely" in said and key in said


def test_other_words_and_tasks_without_boxes_are_refused(settings, stripes):
    with pytest.raises(InputError, match=r"augment\.window = 'big' is not valid"):
        parse_config(settings | {"augment.window": "big"}, "test")
    config = parse_config({"data.source": str(stripes), "data.max_side": "auto"}, "test")
    with pytest.raises(InputError, match="give a number"):
        task_class("classify").infer_shapes(config.data)
