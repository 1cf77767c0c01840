import jax
import numpy as np
import pytest
from scipy import ndimage

from pvjax import ops
from pvjax.data.augment import AugmentConfig, augment, draw_geometry, warp

IMAGES = np.random.default_rng(0).uniform(0.3, 0.6, (64, 10, 6, 2)).astype("f")
KEY = jax.random.key(0)
compiled_augment = jax.jit(augment, static_argnums=2)


def test_the_warp_matches_scipy():
    config = AugmentConfig(rotate=30, crop=0.8, shift=1)
    geometry = np.array(jax.jit(draw_geometry, static_argnums=(1, 2))(KEY, IMAGES.shape, config))
    warped = np.array(jax.jit(warp, static_argnums=2)(IMAGES, geometry, config))
    centre = np.array([4.5, 2.5])
    for image, matrix, ours in zip(IMAGES, geometry, warped, strict=True):
        linear, offset = matrix[::-1, 1::-1], matrix[::-1, 2]
        offset = offset + centre - linear @ centre
        theirs = ndimage.affine_transform(image[..., 1], linear, offset, order=1, mode="nearest")
        np.testing.assert_allclose(ours[..., 1], theirs, atol=1e-5)


def test_flips_are_exact_and_all_four_occur():
    flipped = np.array(compiled_augment(KEY, IMAGES, AugmentConfig(flip=True)))
    same = [(np.flip(IMAGES, axes) == flipped).all((1, 2, 3)) for axes in [(), 1, 2, (1, 2)]]
    assert (np.sum(same, axis=0) == 1).all() and np.any(same, axis=1).all()


def test_brightness_stays_within_its_range():
    config = AugmentConfig(mirror=False, brightness=0.2)
    gains = np.array(compiled_augment(KEY, IMAGES, config)) / IMAGES
    assert 0.8 <= gains.min() < 0.85 and 1.15 < gains.max() <= 1.2
    assert gains.std((1, 2, 3)).max() < 1e-5


@pytest.mark.parametrize(
    "changes",
    [
        {"shift": 2},
        {"shift": 9, "zoom": 0.3},
        {"rotate": 10, "crop": 0.893},
        {"rotate": 180, "zoom": 0.2, "shift": 20},
    ],
    ids=str,
)
def test_accelerators_get_the_same_images_without_a_gather(changes):
    images = np.random.default_rng(0).random((12, 70, 45, 2), "f")
    config = AugmentConfig(flip=True, **changes)
    change = jax.jit(lambda images: augment(KEY, images, config))
    with ops.traced_for("tpu"):
        lowered = change.lower(images)
    assert "gather" in change.lower(images).as_text() and "gather" not in lowered.as_text()
    np.testing.assert_allclose(lowered.compile()(images), change(images), atol=3e-5)
