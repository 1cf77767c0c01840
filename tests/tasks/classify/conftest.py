import json

import jax
import numpy as np
import pytest
from PIL import Image

from pvjax import ops
from pvjax.cli import main
from pvjax.data.images import Preprocessing
from pvjax.models.build import build, options_of
from pvjax.weights.model_file import Calibration, Description, Member, SavedModel

TINY = {"stem": 8, "widths": [8], "blocks": 0}
SMALL_STAGES = [[[8, 1]], [[8, 1]], [[8, 1]], [[8, 1, True]]]

FAMILIES = {
    "thermalnet": TINY,
    "ctfnet_tiny": {"stages": SMALL_STAGES, "patch": 8, "stem_stride": 2},
    "vit_b16_small": {"depth": 2},
    "swin_t_small": {"blocks": [2, 1]},
    "resnet18_small": {},
    "respnet_g_small": {},
    "efficientnet_b0_cbam_small": {},
    "vgg11_small": {},
    "rdnet_tiny_small": {},
    "mobilenet_v2_small": {},
    "shufflenet_v2_small": {},
    "inception_v1_small": {},
}
SLOW = ("resnet18", "vgg", "rdnet", "mobilenet", "shufflenet", "inception")


def untrained(name="thermalnet", options=TINY, shape=(40, 24, 1), seed=0, flips="none", **fields):
    """Random weights, drawn without compiling the network's own initialisation."""
    fields = {"classes": ("Cell", "Diode", "热斑", "=Soiling"), "task": "classify"} | fields
    module, rng = build(name, len(fields["classes"]), options), np.random.default_rng(seed)

    def draw(path, leaf):
        if path[-1].key in ("var", "scale", "ratios"):
            return rng.uniform(0.7, 1.3, leaf.shape).astype("f")
        spread = np.prod(leaf.shape[:-1]) ** -0.5 if leaf.ndim > 1 else 0.2
        return rng.normal(0, spread, leaf.shape).astype("f")

    with ops.stock():
        shapes = jax.eval_shape(module.init, jax.random.key(0), np.zeros((1, *shape), "f"))
    pixels = {"mean": np.full(shape[2], 0.5, "f"), "std": np.full(shape[2], 0.2, "f")}
    size = Preprocessing(height=shape[0], width=shape[1], channels=shape[2])
    member = Member(model=name, options=options_of(module), preprocessing=size, flips=flips)
    variables = jax.tree.map_with_path(draw, shapes) | {"pixels": pixels}
    return SavedModel(Description(members=[member], **fields), [variables])


@pytest.fixture(
    scope="session",
    params=[pytest.param(n, marks=[pytest.mark.slow] * n.startswith(SLOW)) for n in FAMILIES],
)
def family(request):
    """A small model of each family."""
    return untrained(request.param, FAMILIES[request.param], (48, 32, 3))


@pytest.fixture(scope="session")
def make_model(tmp_path_factory):
    def make(**settings):
        path = tmp_path_factory.mktemp("model") / "random.safetensors"
        untrained(**settings).save(path)
        return path

    return make


@pytest.fixture(scope="session")
def model_file(make_model):
    return make_model(flips="all", calibration=Calibration(temperature=0.5, threshold=0.99))


@pytest.fixture
def crop():
    return np.random.default_rng(0).integers(0, 256, (40, 24), np.uint8)


@pytest.fixture
def crop_file(crop, tmp_path):
    (tmp_path / "in").mkdir()
    Image.fromarray(crop).save(path := tmp_path / "in" / "crop.png")
    return path


@pytest.fixture
def command(capsys):
    """Run pvjax. Gives the exit code, stdout (parsed if it is JSON) and stderr."""

    def run(*words):
        capsys.readouterr()
        code = main(list(map(str, words)))
        out, err = capsys.readouterr()
        return code, json.loads(out) if "json" in words and out else out, err

    return run


@pytest.fixture(scope="session")
def sweep(tiny, tmp_path_factory):
    """A workdir of two barely trained seeds and their ensemble, with both analyses."""
    folder = tmp_path_factory.mktemp("sweep")
    (folder / "pair.toml").write_text(
        f"""
        extends = '{tiny}'
        seeds = 2
        ensembles.both = ["a"]
        data = {{ hold_out = ["plain"], test_fraction = 0.4 }}
        train = {{ epochs = 1, learning_rate = 1e-5 }}
        test.analyses = ["open_set", "robustness"]
        """
    )
    assert main(["launch", "--exp", f"{folder}/pair.toml", "--workdir", f"{folder}/run"]) == 0
    return folder / "run"
