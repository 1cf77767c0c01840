import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pvjax import runtime
from pvjax.layers.yolo import Candidates, Heads
from pvjax.tasks.detect.decoder import suppress
from pvjax.tasks.detect.geometry import complete_iou
from pvjax.tasks.detect.metrics import score_boxes
from pvjax.tasks.detect.objective import BoxObjective, assign
from pvjax.tasks.detect.task import fit_anchors

runtime.configure()

BOX = st.tuples(*[st.integers(0, 40)] * 2, *[st.integers(1, 30)] * 2).map(
    lambda b: [b[0], b[1], b[0] + b[2], b[1] + b[3]]
)
ANCHORS = ((8.0, 8.0), (20.0, 20.0), (60.0, 60.0))
jit_ciou, jit_suppress, jit_assign = map(jax.jit, (complete_iou, suppress, assign))


def iou_by_pixels(a, b):
    first, second = np.zeros((2, 70, 70), bool)
    first[a[1] : a[3], a[0] : a[2]] = second[b[1] : b[3], b[0] : b[2]] = True
    return (first & second).sum() / (first | second).sum()


@pytest.fixture(scope="module")
def blank():
    """The candidates of a head whose input is zero: each box is its prior."""
    heads = Heads(2, (8,), ANCHORS)
    return jax.device_get(
        jax.jit(heads.init_with_output)(jax.random.key(0), [np.zeros((1, 4, 6, 1), "f")])[0]
    )


@given(BOX, BOX)
def test_complete_iou_follows_its_equation(a, b):
    iou = iou_by_pixels(a, b)
    apart = math.dist(*(((x[0] + x[2]) / 2, (x[1] + x[3]) / 2) for x in (a, b)))
    diagonal = math.dist(np.minimum(a, b)[:2], np.maximum(a, b)[2:])
    v = (
        4
        / math.pi**2
        * np.subtract(*(math.atan((x[2] - x[0]) / (x[3] - x[1])) for x in (a, b))) ** 2
    )
    expected = iou - (apart / diagonal) ** 2 - v * v / (1 - iou + v + 1e-9)
    many = [np.tile(np.float32(x), (100, 1)) for x in (a, b)]  # Enough for vector instructions.
    np.testing.assert_allclose(jit_ciou(*many), expected, atol=1e-4)


@given(st.lists(st.tuples(BOX, st.integers(0, 1)), min_size=30, max_size=30))
def test_suppression_is_the_greedy_one(rows):
    boxes, labels = zip(*rows, strict=True)
    scores, kept = np.random.default_rng(0).permutation(30).astype("f") + 1, []
    for i in np.argsort(-scores):
        if all(labels[k] != labels[i] or iou_by_pixels(boxes[i], boxes[k]) <= 0.45 for k in kept):
            kept.append(i)
    found = jit_suppress(np.float32(boxes), scores, np.int32(labels))
    assert found["scores"].tolist() == [*scores[kept], *[0] * (100 - len(kept))]
    assert found["boxes"][: len(kept)].tolist() == [boxes[k] for k in kept]


def test_a_blank_head_gives_its_anchors_at_a_low_score(blank):
    np.testing.assert_allclose(blank.boxes[0, 3 * (6 + 2) + 1], [10, 2, 30, 22])
    np.testing.assert_allclose(jax.nn.sigmoid(blank.objectness), 0.01, rtol=1e-4)


def test_a_box_takes_four_cells_with_the_anchors_that_fit(blank):
    boxes = np.float32([[5, 6, 27, 24], [39, 23, 41, 25], [0, 0, 8, 8]])
    owner, positive = jit_assign(boxes, np.array([True, True, False]), blank.priors)
    taken = [
        {tuple(p[:3]) for p in blank.priors[positive & (owner == k)].tolist()} for k in range(3)
    ]
    assert taken[0] == {(x, y, 20) for x in (12, 20) for y in (12, 20)}
    assert taken[1] == {(x, y, 8) for x in (36, 44) for y in (20, 28)}  # None fits: the best does.
    assert not taken[2]


def test_the_loss_vanishes_for_right_answers_and_is_finite_with_no_boxes(blank):
    loss, box = jax.jit(jax.value_and_grad(BoxObjective().loss)), np.float32([5, 6, 27, 24])
    batch = {"boxes": np.tile(box, (1, 3, 1)), "labels": np.int32([[1, -1, -1]])}
    positive = jit_assign(batch["boxes"][0], batch["labels"][0] >= 0, blank.priors)[1]
    objectness = np.where(positive, 20, -20).astype("f")[None]
    right = Candidates(
        0 * blank.boxes + box, objectness, blank.classes + np.float32([0, 20]), blank.priors
    )
    assert loss(right, batch)[0] == pytest.approx(0, abs=1e-4)
    assert loss(right._replace(classes=blank.classes), batch)[0] == pytest.approx(math.log(2), 1e-3)
    value, gradients = loss(right, batch | {"labels": np.int32([[-1, -1, -1]])})
    assert value == pytest.approx(4 * 20) and np.isfinite(gradients.boxes).all()


def test_figures_of_a_case_worked_by_hand():
    """Of two true boxes, the ranks go right, repeated, right at an IoU of 0.625."""
    a, b = [0, 0, 10, 10], [20, 20, 30, 30]
    found = {
        "boxes": np.float32([[a, a, [20, 20, 30, 36]], [a, a, a]]),
        "scores": np.float32([[0.9, 0.8, 0.3], [0.7, 0, 0]]),
        "labels": np.int32([[0, 0, 0], [1, 0, 0]]),
    }
    truths = [(np.float32([a, b]), np.int32([0, 0])), (np.zeros((0, 4)), np.zeros(0, int))]
    scores = score_boxes(found, truths, ("seen", "absent"), 0.5)
    loose, strict = (51 + 50 * 2 / 3) / 101, 51 / 101
    expected = {"map50": loose, "map50_95": 0.3 * loose + 0.7 * strict}
    assert scores.metrics == pytest.approx(expected | {"precision": 0.5, "recall": 0.5, "f1": 0.5})
    assert scores.curves == {"seen": [1] * 51 + [0.6667] * 50}
    assert scores.per_class["absent"]["ap50"] is None
    silent = found | {"scores": 0 * found["scores"]}
    assert not any(score_boxes(silent, truths, ("seen", "absent"), 0.5).metrics.values())


def test_anchors_find_the_clusters_of_sizes():
    sizes = np.float32([[10, 12], [80, 20], [30, 30]])
    np.testing.assert_allclose(fit_anchors(sizes, 3), sizes[[0, 2, 1]], rtol=0.03)
    assert len(set(fit_anchors(sizes[:1], 9))) == 9
