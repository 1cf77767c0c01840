import json

import flax.linen as nn
import pytest

from pvjax.cli.models import LISTING, costs
from pvjax.layers.basic import Conv, Dense
from pvjax.models.build import build
from pvjax.models.cost import cost
from pvjax.models.table import MODELS, entry

PUBLISHED_MILLIONS = {
    "ctfnet_base": 125.59,
    "rdnet_tiny": 22.82,
    "resnet18": 11.18,
    "resnet34": 21.29,
    "resnet50": 23.52,
    "resnet101": 42.51,
    "resnet152": 58.16,
    "vgg11": 128.79,
    "vgg13": 128.98,
    "vgg16": 134.29,
    "vgg19": 139.59,
    "vit_b16": 85.65,
    "vit_b32": 87.42,
    "vit_l16": 303.11,
    "vit_l32": 305.46,
    "swin_t": 27.50,
    "swin_s": 48.79,
    "swin_b": 86.69,
    "swin_l": 194.91,
}


@pytest.mark.parametrize(("name", "millions"), PUBLISHED_MILLIONS.items())
def test_parameters_match_the_paper(name, millions):
    assert cost(*entry(name)).params == pytest.approx(millions * 1e6, rel=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "millions"), [("tiny", 28.59), ("small", 50.22), ("base", 88.59)])
def test_convnext_has_the_parameters_that_timm_lists(size, millions):
    params = cost(build(f"convnext_{size}", 1000), (224, 224, 3)).params
    assert params == pytest.approx(millions * 1e6, abs=5e3)


@pytest.mark.parametrize(("name", "gmacs"), [("resnet50", 4.1), ("ctfnet_base", 31.2)])
def test_multiply_accumulates(name, gmacs):
    assert cost(*entry(name)).gmacs == pytest.approx(gmacs, rel=0.005)


@pytest.mark.parametrize(
    ("size", "classes", "published"),
    [(0, 6, 15.6), (0, 1000, 20.3), (1, 1000, 30.0), (3, 1000, 47.1), (7, 1000, 254.0)],
)
def test_the_papers_megabytes_are_those_of_plain_efficientnets(size, classes, published):
    module, shape = entry(f"efficientnet_b{size}")
    mebibytes = 4 * cost(module.clone(classes=classes), shape).params / 2**20
    assert mebibytes == pytest.approx(published, rel=0.02)


def test_a_layer_that_runs_twice_has_its_parameters_once():
    class Twice(nn.Module):
        @nn.compact
        def __call__(self, x):
            shared = Dense(4, use_bias=False)
            return shared(shared(Conv(4, 3, 2)(x)))

    params, gmacs = cost(Twice(), (10, 6, 2))
    assert params == 3 * 3 * 2 * 4 + 4 + 4 * 4
    assert gmacs * 1e9 == pytest.approx(5 * 3 * (3 * 3 * 2 * 4 + 2 * 4 * 4))


@pytest.mark.parametrize("every", [12, pytest.param(1, marks=pytest.mark.slow)])
def test_the_listing_is_what_tracing_gives(every):
    """To renew it, write each row of `costs([])` as a line of JSON."""
    listed = list(map(json.loads, LISTING.read_bytes().splitlines()))
    assert [row["name"] for row in listed] == list(MODELS)
    small = [row for row in listed if every == 1 or row["params"] < 1e6][::every]
    assert costs([row["name"] for row in small]) == small


def test_a_control_without_the_vit_counts_the_cnn_alone():
    whole = build("ctfnet_base", 6)
    control = cost(whole.clone(ratios=(0, 0, 0, 0)), (224, 224, 3)).params
    stems = (7 * 7 - 4 * 4) * 3 * 64
    assert control == cost(build("rdnet_tiny", 6), (224, 224, 3)).params + stems
