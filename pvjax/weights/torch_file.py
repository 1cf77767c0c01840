"""Read a PyTorch state dict without PyTorch, and without running anything that the file names.

A `.pth` file is a pickle whose tensors point into flat storages. These are members of a zip
archive or, in the format before PyTorch 1.6, follow the pickle one after another.
"""

import collections
import io
import math
import pickle
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax.numpy as jnp
import numpy as np

Storages = dict[str, np.ndarray]
"""The flat arrays that hold a file's numbers, by the keys that its tensors refer to."""

_LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
_DTYPES = {
    "DoubleStorage": "float64",
    "FloatStorage": "float32",
    "HalfStorage": "float16",
    "BFloat16Storage": "bfloat16",
    "LongStorage": "int64",
    "IntStorage": "int32",
    "ShortStorage": "int16",
    "CharStorage": "int8",
    "ByteStorage": "uint8",
    "BoolStorage": "bool",
}


def read_state_dict(path: Path) -> dict[str, np.ndarray]:
    """Read the tensors of a file that `torch.save` wrote.

    Args:
        path: The file. It holds a dict of tensors, either bare or, as in a training checkpoint,
            under the key `state_dict` or `model`.

    Returns:
        The tensors by name, as read-only NumPy arrays. Other entries are left out.

    Raises:
        pickle.UnpicklingError: The file holds an object other than tensors and plain values.
        Exception: The file is damaged. The kind of error depends on where.
    """
    with path.open("rb") as file:
        is_zip = file.read(2) == b"PK"
        file.seek(0)
        content, storages = _read_zip(file) if is_zip else _read_legacy(file)
    for wrapper in ("state_dict", "model"):
        if isinstance(content, Mapping) and isinstance(content.get(wrapper), Mapping):
            content = content[wrapper]
    if not isinstance(content, Mapping):
        raise ValueError("it holds no dict of tensors")

    arrays = {}
    for name, tensor in content.items():
        if isinstance(tensor, _Tensor):
            arrays[str(name)] = tensor.view_of(storages[tensor.storage])
    return arrays


class _Tensor(NamedTuple):
    """Where a tensor lies in its storage, in elements. As a tuple, a pickle cannot alter it."""

    storage: str
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    def view_of(self, storage: np.ndarray) -> np.ndarray:
        """Return the tensor as a view of its flat storage, after checking that it lies inside."""
        axes = zip(self.shape, self.strides, strict=True)
        last_index = self.offset + sum((length - 1) * stride for length, stride in axes)
        has_negative = min((self.offset, *self.shape, *self.strides)) < 0
        if has_negative or last_index >= len(storage) or math.prod(self.shape) > len(storage):
            raise ValueError("a tensor reaches outside its storage")
        byte_strides = [stride * storage.itemsize for stride in self.strides]
        return np.lib.stride_tricks.as_strided(storage[self.offset :], self.shape, byte_strides)


class _Unpickler(pickle.Unpickler):
    """An unpickler that builds only ordered dicts and `_Tensor`s, and imports nothing.

    Attributes:
        dtypes: The dtype of each storage that the pickle has referred to, by its key.
    """

    def __init__(self, file: IO[bytes]) -> None:
        super().__init__(file)
        self.dtypes: dict[str, np.dtype] = {}

    def find_class(self, module: str, name: str) -> Any:
        """Return our stand-in for a class or function that the pickle names, or refuse it."""
        match module, name:
            case "collections", "OrderedDict":
                return collections.OrderedDict
            case "torch._utils", "_rebuild_tensor" | "_rebuild_tensor_v2":
                return lambda *fields: _Tensor(*fields[:4])
            case "torch._utils", "_rebuild_parameter":
                return lambda tensor, *_: tensor
            case "torch", _ if name in _DTYPES:
                return _DTYPES[name]
        raise pickle.UnpicklingError(f"it holds a {module}.{name}, and only tensors are admitted")

    def persistent_load(self, pid: Any) -> str:
        """Note the dtype of a storage that the pickle refers to, and stand in for it by its key."""
        _, dtype, key, *_ = pid
        if dtype not in _DTYPES.values():
            raise pickle.UnpicklingError(f"it holds a storage of {dtype!r}")
        self.dtypes[key] = jnp.dtype(dtype)
        return key


def _read_zip(file: IO[bytes]) -> tuple[Any, Storages]:
    """Read the pickled object and the storages from a file of PyTorch 1.6 or later."""
    with zipfile.ZipFile(file) as archive:
        root = archive.namelist()[0].split("/")[0]
        unpickler = _Unpickler(io.BytesIO(archive.read(f"{root}/data.pkl")))
        content = unpickler.load()
        storages = {}
        for key, dtype in unpickler.dtypes.items():
            storages[key] = np.frombuffer(archive.read(f"{root}/data/{key}"), dtype)
    return content, storages


def _read_legacy(file: IO[bytes]) -> tuple[Any, Storages]:
    """Read the pickled object and the storages from an older file: five pickles, then data."""
    if _Unpickler(file).load() != _LEGACY_MAGIC:
        raise ValueError("torch.save did not write it")
    _Unpickler(file).load()  # The format's version.
    _Unpickler(file).load()  # A description of the machine.
    unpickler = _Unpickler(file)
    content = unpickler.load()

    # The last pickle lists the storages' keys. Each storage follows, after its length.
    storages = {}
    for key in _Unpickler(file).load():
        dtype = unpickler.dtypes[key]
        length = int.from_bytes(file.read(8), "little")
        storages[key] = np.frombuffer(file.read(length * dtype.itemsize), dtype, length)
    return content, storages
