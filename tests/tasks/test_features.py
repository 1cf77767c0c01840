"""`model.features`, against features that are computed by hand."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pvjax
from pvjax.errors import InputError
from pvjax.tasks.head_input import head_input

IMAGES = np.random.default_rng(0).random((2, 4, 4, 5), np.float32)


def cosine(module, x):
    weights = module.param("w", nn.initializers.normal(), (3, 5))
    return 10 * jnp.einsum("cd,nd->nc", weights / jnp.linalg.norm(weights), x.mean((1, 2)))


def with_a_later_layer_for_a_loss(module, x):
    logits = nn.Dense(3)(x.mean((1, 2)))
    module.sow("losses", "other", nn.Dense(3)(x.max((1, 2))).sum())
    return logits


def features_of(head):
    class Net(nn.Module):
        @nn.compact
        def __call__(self, x):
            return head(self, x**2)

    variables = {"params": Net().init(jax.random.key(0), IMAGES).get("params", {})}
    return jax.jit(lambda v, x: head_input(Net().apply, v, x))(variables, IMAGES)


@pytest.mark.parametrize(
    "head", [cosine, with_a_later_layer_for_a_loss, lambda _, x: nn.Conv(3, (1, 1))(x).mean((1, 2))]
)
def test_any_linear_head_is_found(head):
    np.testing.assert_allclose(features_of(head), (IMAGES**2).mean((1, 2)), rtol=1e-5)


def test_a_model_without_a_linear_head_is_refused():
    with pytest.raises(InputError, match="no linear layer"):
        features_of(lambda _, x: nn.Dense(7)(x).mean((1, 2))[:, :3])


def test_the_bundled_models_features_give_its_predictions(tmp_path):
    model = pvjax.load("thermal")
    crops = list(np.random.default_rng(0).integers(0, 256, (3, 40, 24), np.uint8))
    features = np.split(model.features(crops), len(model.saved.variables), axis=1)
    heads = [variables["params"]["head"] for variables in model.saved.variables]
    logits = np.mean([x @ h["kernel"] + h["bias"] for x, h in zip(features, heads, strict=True)], 0)
    logits /= 4  # ThermalNet scales its head's output.
    expected = jax.nn.softmax(logits / model.saved.description.calibration.temperature)
    found = [[p.probabilities[name] for name in model.classes] for p in model.predict(crops)]
    np.testing.assert_allclose(found, expected, atol=1e-4)

    (tmp_path / "torn.png").write_bytes(b"not an image")
    with pytest.raises(InputError, match=r"torn\.png"):
        model.features([crops[0], tmp_path / "torn.png"])
    with pytest.raises(InputError, match="no images"):
        model.features([])
