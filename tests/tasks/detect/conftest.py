import numpy as np
import pytest
from PIL import Image


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    """Every box is hot. Only the visible image, which is twice as large, tells its class."""
    folder, rng = tmp_path_factory.mktemp("pairs"), np.random.default_rng(0)
    for name in ("visible", "thermal", "labels"):
        (folder / name).mkdir()
    for i in range(60):
        (x, y), image = rng.integers(0, 40, 2), rng.integers(100, 140, (64, 64, 4), np.uint8)
        image[y : y + 24, x : x + 24, 3] += 100
        image[y : y + 24, x : x + 24, :3] -= 90 * (1 - i % 2)
        Image.fromarray(image[..., :3]).resize((128, 128)).save(folder / f"visible/{i}.png")
        Image.fromarray(image[..., 3]).save(folder / f"thermal/{i}.png")
        box = np.array([x + 12, y + 12, 24, 24]) / 64
        (folder / f"labels/{i}.txt").write_text(" ".join(map(str, [i % 2, *box])))
    (folder / "classes.txt").write_text("<b>dark</b>\nplain")
    return folder
