import io
import json

import numpy as np
import pytest
from PIL import Image


@pytest.fixture
def write(tmp_path):
    """write(files): their folder. None is a distinct 64×32 picture, and a list or table is JSON."""

    def make(files):
        for number, (name, content) in enumerate(files.items()):
            if content is None:
                content = np.random.default_rng(number).integers(0, 255, (32, 64), np.uint8)
            if isinstance(content, np.ndarray):
                form = Image.registered_extensions()[name[name.rfind(".") :].lower()]
                Image.fromarray(content).save(file := io.BytesIO(), form)
                content = file.getvalue()
            text = content if isinstance(content, str | bytes) else json.dumps(content)
            (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return str(tmp_path)

    return make
