"""Ignore regions are neither targets nor errors, and dense images keep all their boxes."""

import itertools
import json

import cv2
import jax
import numpy as np
import pytest
from faster_coco_eval import COCO, COCOeval_faster
from PIL import Image

from pvjax.data.annotations import Shape, corners
from pvjax.layers.yolo import Candidates
from pvjax.tasks.detect.data import box_targets
from pvjax.tasks.detect.decoder import max_boxes_for
from pvjax.tasks.detect.metrics import score_boxes
from pvjax.tasks.detect.objective import BoxObjective
from pvjax.tasks.detect.task import Detection
from pvjax.tasks.registry import parse_config

IMAGES = 20


def write_coco(folder, objects_of):
    """Write 64×64 images and their COCO file, with the objects that `objects_of(image)` lists."""
    rng = np.random.default_rng(0)
    annotations = []
    for image in range(IMAGES):
        Image.fromarray(rng.integers(0, 255, (64, 64), np.uint8)).save(folder / f"{image}.png")
        for entry in objects_of(image):
            ids = {"id": len(annotations) + 1, "image_id": image, "category_id": 0}
            area = entry["bbox"][2] * entry["bbox"][3]
            annotations.append(ids | {"iscrowd": 0, "area": area} | entry)
    document = {
        "images": [{"id": i, "file_name": f"{i}.png"} for i in range(IMAGES)],
        "categories": [{"id": 0, "name": "a"}, {"id": 1, "name": "b"}],
        "annotations": annotations,
    }
    (folder / "instances.json").write_text(json.dumps(document))
    return document


def task_on(folder, **settings):
    settings |= {"data.source": str(folder), "model.name": "yolov3_tiny_small"}
    return Detection(parse_config(settings | {"data.test_fraction": 0.5}, "test"))


def test_the_metrics_are_faster_coco_evals_on_the_original_file(tmp_path):
    rng = np.random.default_rng(0)

    def objects_of(image):
        for number in range(6):
            is_crowd = number >= 4
            sides = rng.integers(20, 32, 2) if is_crowd else rng.integers(8, 16, 2)
            box = [*rng.integers(0, 32, 2).tolist(), *sides.tolist()]
            yield {"bbox": box, "category_id": number % 2, "iscrowd": int(is_crowd)}

    document = write_coco(tmp_path, objects_of)
    task = task_on(tmp_path, **{"test.confidence": 1e-6})
    test = task.splits.test.tolist()

    # Predict a jittered box on each object, and as many small boxes anywhere.
    labelled = np.reshape([entry["bbox"] for entry in document["annotations"]], (IMAGES, 6, 4))
    anywhere = np.dstack([rng.uniform(0, 50, (IMAGES, 6, 2)), rng.uniform(4, 12, (IMAGES, 6, 2))])
    xywh = np.hstack([labelled + rng.uniform(-2, 2, labelled.shape), anywhere])[test]
    found = {
        "boxes": np.dstack([xywh[..., :2], xywh[..., :2] + xywh[..., 2:]]),
        "scores": rng.uniform(0.1, 1, xywh.shape[:2]),
        "labels": np.tile([0, 1], (len(test), 6)),
    }
    scores = task.score("test", found)

    results = []
    for row, slot in np.ndindex(found["scores"].shape):
        entry = {"image_id": test[row], "category_id": slot % 2, "bbox": xywh[row, slot].tolist()}
        results.append(entry | {"score": found["scores"][row, slot]})
    truth = COCO(document)
    reference = COCOeval_faster(truth, truth.loadRes(results), "bbox", print_function=print)
    reference.params.imgIds = test
    reference.run()
    assert [scores.metrics["map50_95"], scores.metrics["map50"]] == pytest.approx(
        reference.stats[:2]
    )
    recalls = reference.eval["recall"][0, :, 0, -1]
    assert [scores.per_class[name]["recall"] for name in "ab"] == pytest.approx(recalls)
    assert [scores.per_class[name]["support"] for name in "ab"] == [2 * len(test)] * 2
    predicted = scores.metric_sums["precision"].totals.sum()
    assert scores.metric_sums["precision"].amounts.sum() < predicted < 11 * len(test)


def test_a_box_in_a_crowd_of_its_class_is_no_error_in_the_sums_behind_the_intervals():
    target, crowd = [0, 0, 10, 10], [0, 0, 60, 20]
    in_crowd, half_out, mostly_out = [20, 0, 30, 10], [40, 10, 50, 30], [50, 12, 60, 32]
    found = {
        "boxes": np.float32([[target, in_crowd, in_crowd, half_out, mostly_out, in_crowd]]),
        "scores": np.float32([[0.6, 0.9, 0.9, 0.9, 0.9, 0.9]]),
        "labels": np.int32([[0, 0, 0, 0, 0, 1]]),
    }
    truths, crowds = ([(np.float32([box]), np.int32([0]))] for box in (target, crowd))
    scores = score_boxes(found, truths, ("a", "b"), 0.5, crowds)
    assert scores.metric_sums["precision"].totals.tolist() == [[2, 1]]
    assert scores.metric_sums["recall"].totals.tolist() == [[1, 0]]
    assert scores.metrics["map50"] == scores.metrics["precision"] == 0.5


def test_the_loss_spares_a_negative_in_an_ignore_region_but_not_a_target_there():
    shapes = [Shape("a", corners(0, 0, 8, 8)), Shape("a", corners(-900, 0, 40, 8), ignore=True)]
    window = box_targets(shapes, (8, 64), ("a",), target_slots=2, ignore_slots=2)
    assert window["labels"].tolist() == [0, -1]
    assert window["ignored"].tolist() == [[0, 0, 40, 8], [0, 0, 0, 0]]

    lefts = (0, 24, 48)  # On the target, elsewhere in the region, and outside it.
    priors = np.float32([[x + 4, 4, 8, 8, 8] for x in lefts])
    boxes = np.float32([[[x, 0, x + 8, 8] for x in lefts]])
    outputs = Candidates(boxes, np.zeros((1, 3), "f"), np.zeros((1, 3, 1), "f"), priors)
    batch = {name: array[None] for name, array in window.items()}
    gradients = jax.jit(jax.grad(BoxObjective().loss))(outputs, batch)
    assert np.sign(gradients.objectness).tolist() == [[-1, 0, 1]]


def test_training_windows_carry_their_ignore_regions(tmp_path):
    objects = [{"bbox": [4, 4, 16, 16]}, {"bbox": [30, 30, 30, 30], "iscrowd": 1}]
    write_coco(tmp_path, lambda _: objects)
    plain = task_on(tmp_path, **{"augment.mirror": False})
    views = plain.labels(np.array([0]), np.array([1]))
    for batch in (plain.example_batch(), views):
        assert batch["ignored"][0].tolist() == [[30, 30, 60, 60]]
        assert batch["boxes"][batch["labels"] >= 0][0].tolist() == [4, 4, 20, 20]
        assert ((batch["labels"] >= 0).sum(1) == 1).all()
    tiled = task_on(tmp_path, **{"augment.mosaic": 1, "augment.paste": 1}).example_batch()
    targets = tiled["boxes"][tiled["labels"] >= 0]
    assert tiled["ignored"].any() and (targets[:, 2:] - targets[:, :2]).max() <= 16


def test_every_object_in_a_mosaic_has_its_box(tmp_path):
    write_coco(tmp_path, lambda _: [{"bbox": [29, 29, 6, 6]}])
    rng = np.random.default_rng(0)
    for image in range(IMAGES):
        pixels = rng.integers(0, 100, (64, 64), np.uint8)
        pixels[29:35, 29:35] = 255
        Image.fromarray(pixels).save(tmp_path / f"{image}.png")
    task = task_on(tmp_path, **{"augment.mosaic": 1, "augment.window": 64})

    counts = []
    for batch in itertools.islice(task.train_batches(0, (0, 1)), 8):
        for image, labels in zip(batch["image"], batch["labels"], strict=True):
            _, _, blobs, _ = cv2.connectedComponentsWithStats(np.uint8(image[..., 0] > 200))
            whole_objects = (blobs[1:, cv2.CC_STAT_AREA] >= 36).sum()
            counts.append((labels >= 0).sum())
            assert counts[-1] >= whole_objects
    assert max(counts) > 1


@pytest.mark.parametrize(("labelled", "limit"), [(0, 100), (99, 100), (100, 200), (144, 300)])
def test_the_limit_on_boxes_follows_the_densest_image(labelled, limit):
    assert max_boxes_for(labelled) == limit


def test_a_perfect_detector_scores_one_on_dense_images_and_a_low_limit_is_named(tmp_path, capsys):
    grid = [[5 * x, 5 * y, 4, 4] for x, y in np.ndindex(12, 12)]
    write_coco(tmp_path, lambda _: [{"bbox": box} for box in grid])
    task = task_on(tmp_path)
    boxes = np.tile(task.dataset.boxes(0)[0], (task.size("test"), 1, 1))
    logits = np.full(boxes.shape[:2], 5, "f")
    perfect = Candidates(boxes, logits, logits[..., None], None)
    found = jax.device_get(task.objective.predict(lambda _: perfect, np.zeros((1, 64, 64, 1))))
    assert task.score("test", found).metrics == pytest.approx(
        dict.fromkeys(["map50", "map50_95", "precision", "recall", "f1"], 1)
    )
    assert "max_boxes" not in capsys.readouterr().err
    assert task_on(tmp_path, **{"test.max_boxes": 120}).objective.max_boxes == 120
    assert "test.max_boxes is 120, and an image has 144" in capsys.readouterr().err
