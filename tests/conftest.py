import os
import tempfile
from pathlib import Path

import hypothesis
import jax
import pytest

ON_A_GPU = os.environ.get("PVJAX_TEST_GPU") == "1"
"""`make test-gpu` sets this. All other runs stay on the CPU, whatever the machine has."""

os.environ["JAX_PLATFORMS"] = "cuda,cpu" if ON_A_GPU else "cpu"
jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
if ON_A_GPU:  # The tests' bounds are for float32 products, and a GPU's default is TF32.
    jax.config.update("jax_default_matmul_precision", "highest")
os.environ["XLA_FLAGS"] = "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling"
if jax.__version_info__ < (0, 11):  # As the commands compile, but a test can turn this one back.
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
if "PVJAX_TEST_CACHE" not in os.environ:  # The workers inherit it, and so share compiled code.
    _cache = tempfile.TemporaryDirectory(prefix="pvjax-tests-")
    os.environ["PVJAX_TEST_CACHE"] = _cache.name
os.environ["PVJAX_CACHE"] = os.environ["PVJAX_TEST_CACHE"]

hypothesis.settings.register_profile(
    "quick",
    max_examples=25,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("quick")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests compile far longer than they compute, so XLA optimises only the marked ones."""
    optimised = ON_A_GPU or item.get_closest_marker("optimised") or item.get_closest_marker("slow")
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not optimised)
    jax.config.update("jax_disable_most_optimizations", not optimised)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which are not part of the repository."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("PVJAX_REAL_DATA", default))
    if not folder.is_dir():
        pytest.skip("no real data: set PVJAX_REAL_DATA")
    return folder


@pytest.fixture(scope="session")
def stripes(tmp_path_factory):
    """A folder of three classes of synthetic images that a tiny network tells apart."""
    import numpy as np
    from PIL import Image

    folder, rng = tmp_path_factory.mktemp("data") / "stripes", np.random.default_rng(0)
    y, x = np.mgrid[:16, :16]
    for name, pattern in {"across": y % 4 < 2, "down": x % 4 < 2, "plain": x < 0}.items():
        (folder / name).mkdir(parents=True)
        for index in range(30):
            pixels = 110 * pattern + rng.integers(0, 140, pattern.shape)
            Image.fromarray(pixels.astype("uint8")).save(folder / name / f"{index}.png")
    return folder


@pytest.fixture(scope="session")
def tiny(stripes, tmp_path_factory):
    """An experiment file whose trials take a moment each."""
    path = tmp_path_factory.mktemp("experiments") / "tiny.toml"
    path.write_text(
        f"""
        data.source = '{stripes}'
        model = {{ name = "thermalnet", options = {{ stem = 16, widths = [16], blocks = 0 }} }}
        train = {{ epochs = 6, batch_size = 16, learning_rate = 0.03, ema = 0.5 }}
        augment.shift = 1
        variants.a = {{}}
        """
    )
    return path


@pytest.fixture
def bucket(monkeypatch):
    """A stand-in in memory for every gs:// address. A request fails if `fails(verb, path)`."""
    import fsspec
    from etils import epath
    from fsspec.implementations.memory import MemoryFileSystem

    from pvjax.storage import retries

    def request(verb):
        def method(self, *args, **kwargs):
            if self.fails(verb, str(args[verb == "put_file"])):
                raise OSError("503 Service Unavailable")
            return getattr(MemoryFileSystem, verb)(self, *args, **kwargs)

        return method

    class Bucket(MemoryFileSystem):
        info, ls, cat_file = map(request, ("info", "ls", "cat_file"))
        pipe_file, put_file, rm_file = map(request, ("pipe_file", "put_file", "rm_file"))

        def fails(self, verb, path):
            return False

        @classmethod
        def _strip_protocol(cls, path):
            return super()._strip_protocol(str(path).removeprefix("gs:/"))

    bucket = Bucket(global_store=False, skip_instance_cache=True)
    monkeypatch.setattr(epath.backend.fsspec_backend, "_get_filesystem", lambda _: bucket)
    monkeypatch.setattr(fsspec.core, "url_to_fs", lambda url: (bucket, url.removeprefix("gs:/")))
    monkeypatch.setattr(retries, "WAITS", (0, 0, 0))
    return bucket


@pytest.fixture(scope="session")
def write_vit():
    """A function that writes seeded weights of a ViT of width 8 and patch 4, in timm's layout."""
    import numpy as np
    from safetensors.numpy import save_file

    def write(folder, depth):
        block = {"attn.qkv": (24, 8), "attn.proj": (8, 8), "mlp.fc1": (32, 8), "mlp.fc2": (8, 32)}
        layers = {"patch_embed.proj": (8, 3, 4, 4), "norm": (8,)}
        for index in range(depth):
            for name, shape in (block | {"norm1": (8,), "norm2": (8,)}).items():
                layers[f"blocks.{index}.{name}"] = shape
        shapes = {"cls_token": (1, 1, 8), "pos_embed": (1, 17, 8)}
        for name, shape in layers.items():
            shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
        rng, path = np.random.default_rng(0), folder / f"vit{depth}.safetensors"
        save_file({k: rng.normal(0, 0.3, shape).astype("f") for k, shape in shapes.items()}, path)
        return str(path)

    return write


@pytest.fixture(scope="session")
def small_vit(write_vit, tmp_path_factory):
    """The file of such a ViT with two blocks."""
    return write_vit(tmp_path_factory.mktemp("weights"), depth=2)
