import jax
import numpy as np
import pytest
from matplotlib.path import Path as Outline
from PIL import Image
from sklearn.metrics import f1_score, jaccard_score

from pvjax.data.annotations import Shape
from pvjax.data.config import DataConfig
from pvjax.data.polygons import outlines, rasterise
from pvjax.data.shapes import open_annotated
from pvjax.data.sources.annotated import has_shapes
from pvjax.errors import InputError
from pvjax.sweep.experiment import load_experiment
from pvjax.sweep.plan import plan
from pvjax.tasks.registry import parse_config
from pvjax.tasks.segment.metrics import score_masks
from pvjax.tasks.segment.task import Segmentation


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.asarray(pixels, np.uint8)).save(path)


@pytest.mark.parametrize("share", [0, 0.2, 0.5, 0.8, 1])
def test_a_mask_survives_as_polygons_with_its_holes_and_islands(share):
    mask = np.random.default_rng(0).random((30, 41)) < share
    shapes = [Shape("a", points) for points in outlines(mask)]
    np.testing.assert_array_equal(rasterise(shapes, ["a"], mask.shape)[..., 0], mask)


def test_a_polygon_covers_the_pixel_centres_that_matplotlib_finds_in_it():
    points = np.random.default_rng(1).uniform(-10, 50, (7, 2))
    centres = np.indices((30, 41))[::-1].reshape(2, -1).T + 0.5
    found = rasterise([Shape("b", points)], ["a", "b"], (30, 41))
    np.testing.assert_array_equal(found[..., 1].ravel(), Outline(points).contains_points(centres))
    assert found[..., 1].any() and not found[..., 0].any()


@pytest.mark.parametrize(
    ("image", "mask", "white"),
    [
        ("images/{}/a.1.png", "masks/{}/a.1.png", 255),
        ("{}/thermal/a.png", "{}/Mask/a.png", 1),
        ("{}/a_T.png", "{}/a_T_mask.png", (128, 0, 0)),
    ],
)
def test_masks_find_their_images_and_keep_their_pixels(tmp_path, image, mask, white):
    rng = np.random.default_rng(0)
    truths = rng.random((2, 8, 10)).repeat(5, 1).repeat(5, 2) < 0.6
    for day, truth in enumerate(truths):
        save(tmp_path / image.format(f"day{day}"), rng.integers(0, 255, truth.shape))
        save(tmp_path / mask.format(f"day{day}"), np.multiply.outer(truth, white))
    dataset = open_annotated(DataConfig(source=str(tmp_path), size=(16, 24)))
    assert dataset.classes == ("panel",) and len(dataset) == 2
    np.testing.assert_array_equal([dataset.masks(i)[..., 0] for i in range(2)], truths)


def test_each_class_has_a_folder_and_some_may_be_chosen(tmp_path):
    save(tmp_path / "a.png", np.zeros((16, 16)))
    save(tmp_path / "masks/a.png", 255 * np.tri(16))
    save(tmp_path / "masks_hot cell/a.png", 255 * np.eye(16))
    both = open_annotated(DataConfig(source=str(tmp_path)))
    assert both.classes == ("hot cell", "panel")
    assert both.masks(0).sum((0, 1)).tolist() == [16, 136]
    assert open_annotated(DataConfig(source=str(tmp_path), classes=["Panel"])).classes == ("panel",)
    with pytest.raises(InputError, match=r"data\.classes.*'panel'"):
        open_annotated(DataConfig(source=str(tmp_path), classes=["panels"]))


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (np.dstack([*np.indices((32, 32)), np.zeros((32, 32))]), "over 256 values"),
        (255 * np.tri(16, 32), "drawn on a 32×16 image"),
    ],
)
def test_a_bad_mask_is_named(tmp_path, mask, message):
    save(tmp_path / "a.png", np.zeros((16, 16)))
    save(tmp_path / "masks/a.png", mask)
    with pytest.raises(InputError, match=rf"masks/a\.png.*{message}"):
        open_annotated(DataConfig(source=str(tmp_path)))


def test_a_class_called_mask_is_no_folder_of_masks(tmp_path):
    photograph = np.random.default_rng(0).integers(0, 255, (16, 16))
    save(tmp_path / "bare/1.png", photograph)
    assert not has_shapes(str(tmp_path), None)
    for name, pixels, expected in [
        ("2", np.tri(16), False),
        ("1", photograph, False),
        ("1", np.tri(16), True),
    ]:
        save(path := tmp_path / f"mask/{name}.png", pixels)
        assert has_shapes(str(tmp_path), None) == expected
        path.unlink()


def test_the_figures_are_scikit_learns():
    found, true = np.random.default_rng(0).random((2, 5, 9, 7, 3)) < 0.4
    true[..., 2] = False
    scores = score_masks(zip(found, true, strict=True), ("a", "b", "absent"))
    columns = true.reshape(-1, 3)[:, :2], found.reshape(-1, 3)[:, :2]
    assert next(iter(scores.metrics)) == "iou" and scores.per_class["absent"]["iou"] is None
    assert scores.metrics["iou"] == pytest.approx(jaccard_score(*columns, average="macro"))
    assert scores.metrics["dice"] == pytest.approx(f1_score(*columns, average="macro"))


def test_the_experiment_tests_on_each_day_without_training_on_it(real_data):
    settings, tested = {"data.source": str(real_data / "hot_cells")}, []
    for trial in plan(load_experiment("array_segmentation", "quick"), settings):
        dataset, splits = Segmentation.prepared(trial.config.data)
        train, val, test = (
            {dataset.samples[i].group for i in part}
            for part in (splits.train, splits.val, splits.test)
        )
        assert dataset.classes == ("panel",) and not test & (train | val)
        tested += test
    assert len(tested) == len(set(tested)) == 6


def test_void_pixels_count_in_neither_the_loss_nor_the_metrics(tmp_path):
    rng, mask = np.random.default_rng(0), np.zeros((16, 16))
    mask[:4], mask[4:8] = 1, 255
    for number in range(20):
        save(tmp_path / f"{number}.png", rng.integers(0, 255, (16, 16)))
        save(tmp_path / f"masks/{number}.png", mask)
    settings = {"data.source": str(tmp_path), "model.name": "u2net_small"}
    task = Segmentation(parse_config(settings, "test"))

    # The prediction covers the target, the void rows, and two rows of background.
    logits = np.where(np.arange(16) < 10, 3, -3)[:, None, None] * np.ones((16, 1), "f")
    scores = task.score("test", np.stack([logits] * task.size("test")))
    assert scores.metrics["iou"] == pytest.approx(4 / 6) and scores.metrics["recall"] == 1

    batch = task.example_batch()
    outputs = np.stack([logits[..., None]] * len(batch["image"]))
    right, wrong = np.logaddexp(0, -3), np.logaddexp(0, 3)
    loss = jax.jit(task.objective.loss)(outputs, batch)
    assert loss == pytest.approx((10 * right + 2 * wrong) / 12, 1e-4)
