import zipfile

import numpy as np
import pytest
from PIL import Image


@pytest.fixture(scope="session")
def picture():
    """picture(seed): a smooth random scene that is no copy of any other seed's."""

    def make(seed, height=40, width=48, colour=False):
        rng = np.random.default_rng(seed)
        coarse = rng.integers(20, 236, (20, 20, 3) if colour else (20, 20), np.uint8)
        return Image.fromarray(coarse).resize((width, height), Image.Resampling.BICUBIC)

    return make


@pytest.fixture
def tree(tmp_path, picture):
    """tree(names): a folder with a distinct picture under each name."""

    def make(names, folder="set", **options):
        for seed, name in enumerate(names):
            path = tmp_path / folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            picture(seed, **options).save(path, "PNG")
        return tmp_path / folder

    return make


@pytest.fixture
def small(tree):
    """Two classes of six images."""
    return tree([f"{name}/{i}.png" for name in ("clean", "crack") for i in range(6)])


@pytest.fixture
def zipped(tmp_path):
    """zipped(folder): a zip of it under a wrapping folder, packed in reverse order."""

    def make(folder, name="packed.zip"):
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            for path in sorted(folder.rglob("*"), reverse=True):
                archive.write(path, f"wrapper/{path.relative_to(folder)}")
        return tmp_path / name

    return make
