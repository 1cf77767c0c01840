import jax
import numpy as np
from PIL import Image

from pvjax import ops
from pvjax.tasks import drawing as pictures
from pvjax.tasks.classify.gradcam import grad_cam
from pvjax.tasks.network import apply
from pvjax.weights.model_file import read_model


def test_grad_cam_matches_finite_differences(family):
    """Σₖ αₖ·Aₖ(p) is the logit's slope when the vector A(p) is added all over the map."""
    [module], [variables] = family.modules(), family.variables
    image = np.random.default_rng(0).integers(0, 256, (48, 32, 3), np.uint8)
    found = [grad_cam(module, variables, image, label) for label in range(4)]
    name, last = list(found[0].maps.items())[-1]
    steps = 0.01 * last.reshape(-1, 1, 1, last.shape[-1])
    nudged = variables | {"nudges": {name: np.concatenate([steps, -steps])}}
    images = np.repeat(np.float32(image[None] / 255), 2 * len(steps), axis=0)
    with ops.stock():
        above, below = np.split(jax.jit(apply, static_argnums=0)(module, nudged, images), 2)
    slopes = np.asarray(above - below).T.reshape(4, *last.shape[:2])
    telling = [label for label in range(4) if slopes[label].max() > 0.1 * abs(slopes).max()]
    assert telling
    for label in telling:
        expected = np.maximum(slopes[label], 0) / slopes[label].max()
        np.testing.assert_allclose(found[label].heat, expected, atol=0.05)


def test_grad_cam_of_a_linear_head_is_its_weights_times_the_map(model_file, crop):
    saved = read_model(str(model_file))
    of_mean, of_max = np.split(saved.variables[0]["params"]["head"]["kernel"], 2)
    for label in range(4):
        heat, maps = grad_cam(saved.modules()[0], saved.variables[0], crop[..., None], label)
        expected = np.maximum(maps["map1"] @ (of_mean + of_max)[:, label], 0)
        np.testing.assert_allclose(heat, expected / (expected.max() or 1), atol=1e-4)


def test_the_overlay_is_red_where_the_heat_is():
    panel = pictures.panel(np.full((40, 24, 1), 128, np.uint8))
    drawn = np.asarray(pictures.overlay(panel, np.array([[0, 1.0], [0, 0]]))).astype(int)
    redness = drawn[..., 0] - drawn[..., 2]
    assert redness[0, -1] > 30 and redness[0, 0] < 0 and redness[-1, -1] < 0


def test_namesakes_get_their_own_sheets(model_file, make_model, crop_file, tmp_path, command):
    (twin := crop_file.parent / "more" / crop_file.name).parent.mkdir()
    twin.write_bytes(crop_file.read_bytes())

    def sizes(out, *more):
        words = ("--explain", tmp_path / out, "--format", "json", *more)
        code, rows, _ = command("predict", model_file, crop_file.parent, *words)
        assert code == 0 and len(list((tmp_path / out).iterdir())) == 2
        with Image.open(rows[0]["explanation"]) as sheet:
            return sheet.size

    one = sizes("one")
    two, features = sizes("two", "--with", make_model()), sizes("maps", "--features")
    assert two[0] > 1.4 * one[0] and two[1] == one[1]
    assert features[1] > 1.9 * one[1]


def test_a_minimum_size_picks_the_deepest_map_that_is_fine_enough(make_model, crop):
    saved = read_model(str(make_model(options={"stem": 8, "widths": [8, 8, 8], "blocks": 0})))
    module, variables, image = saved.modules()[0], saved.variables[0], crop[..., None]
    shapes = [grad_cam(module, variables, image, 0, side).heat.shape for side in (1, 6)]
    assert shapes == [(5, 3), (10, 6)]
    assert not grad_cam(module, variables, image, 0, min_side=99).maps
