import functools

import jax
import pytest
from flax.traverse_util import flatten_dict

from pvjax import ops
from pvjax.errors import InputError
from pvjax.layers.stage import Stage
from pvjax.models.backbones import Features
from pvjax.models.build import build
from pvjax.models.classifiers import CLASSIFIERS
from pvjax.models.cost import cost


def shapes_of(module, *shape):
    with ops.stock():
        images = jax.ShapeDtypeStruct((1, *shape), "f")
        return jax.eval_shape(
            lambda x: module.init_with_output(jax.random.key(0), x, False), images
        )


def smallest_of_each_kind():
    names = sorted(CLASSIFIERS, key=lambda name: name.endswith(("_small", "_tiny")))
    return list({type(CLASSIFIERS[name].module): name for name in names}.values())


@pytest.mark.parametrize("name", smallest_of_each_kind())
def test_every_kind_of_classifier_gives_maps_and_builds_no_head(name):
    maps, variables = shapes_of(Stage([functools.partial(Features, name, None)]), 70, 50, 1)
    assert maps and all(x.ndim == 4 for x in maps)
    assert variables.keys() <= {"params", "batch_stats"}
    layers = variables["params"]["block0"]
    assert not any(layer.startswith(("head", "hidden", "feature_norm")) for layer in layers)


@pytest.mark.parametrize(
    ("detector", "options", "channels", "branches"),
    [
        ("mfnet_small", {"backbone": "resnet18_small", "last_stride": 16}, 4, 2),
        ("yolov4_small", {"backbone": "vit_b16_small"}, 4, 1),
    ],
)
def test_the_neck_gets_its_strides_and_the_cost_is_whole(detector, options, channels, branches):
    module = build(detector, 3, options)
    found, variables = shapes_of(module, 70, 50, channels)
    assert found.classes.shape == (1, 3 * (9 * 7 + 5 * 4 + 3 * 2), 3)
    params = flatten_dict(variables["params"])
    assert len({path[0] for path in params} & {"backbone", "visible", "thermal"}) == branches
    assert not any("stage4" in path for path in params)
    assert cost(module, (70, 50, channels)).params == sum(x.size for x in params.values())


@pytest.mark.parametrize(
    ("options", "message"),
    [({"backbone": "u2net"}, "backbone"), ({"backbone": "resnet18", "top_hat": 9}, "top_hat")],
)
def test_what_cannot_serve_is_named(options, message):
    with pytest.raises(InputError, match=message):
        cost(build("mfnet_small", 2, options), (64, 64, 1))
