"""TPU slices by name. Nothing here imports JAX, which would load libtpu as it finds it."""

import importlib.util
import math
import os
from typing import NamedTuple

from pvjax.errors import InputError, unknown


class Chip(NamedTuple):
    """Memory and the bfloat16 peak are Google's figures. The clock is inferred from that peak."""

    memory_bytes: float
    flops: float
    hertz: float


CHIPS = {
    "v4": Chip(32 * 2**30, 275e12, 1.05e9),
    "v5e": Chip(16 * 2**30, 197e12, 1.5e9),
    "v5p": Chip(95 * 2**30, 459e12, 1.75e9),
    "v6e": Chip(32 * 2**30, 918e12, 1.75e9),
}
_FLAT = ((1, 1), (2, 2), (2, 4), (4, 4), (4, 8), (8, 8), (8, 16), (16, 16))
_SOLID = ((2, 2, 1), (2, 2, 2), (2, 2, 4), (2, 4, 4), (4, 4, 4), (4, 4, 8), (4, 8, 8))


class Slice(NamedTuple):
    generation: str
    sides: tuple[int, ...]

    @property
    def chips(self) -> int:
        return math.prod(self.sides)

    @property
    def cores_per_chip(self) -> int:
        """A slice's name counts cores. Two on one chip act as one device."""
        return len(self.sides) - 1

    @property
    def name(self) -> str:
        return f"{self.generation}-{self.chips * self.cores_per_chip}"

    @property
    def host(self) -> tuple[int, ...]:
        """The chips of one host."""
        return (*self.sides, 1) if len(self.sides) == 2 and self.chips <= 8 else (2, 2, 1)

    def compiler_environment(self) -> dict[str, str]:
        """Without these, libtpu would ask the cloud's metadata server where it is."""
        if not (os.environ.get("TPU_LIBRARY_PATH") or importlib.util.find_spec("libtpu")):
            raise InputError(
                "--target needs libtpu, which runs on any x86-64 Linux machine. Install it with "
                "`pip install 'jax[tpu]'` (pvjax's `tpu` extra), or estimate with --no-compile."
            )
        return {
            "JAX_PLATFORMS": "cpu",
            "TPU_SKIP_MDS_QUERY": "1",
            "TPU_WORKER_HOSTNAMES": "localhost",
            "TPU_ACCELERATOR_TYPE": self.name.replace("v5e", "v5litepod"),
            "TPU_LOG_DIR": "disabled",
        }


def find_slice(name: str) -> Slice:
    """`v5litepod` is gcloud's word for v5e."""
    shapes = {"v5e": _FLAT, "v6e": _FLAT, "v4": _SOLID, "v5p": _SOLID}
    slices = [Slice(generation, sides) for generation in shapes for sides in shapes[generation]]
    for found in slices:
        if found.name == name.replace("v5litepod", "v5e"):
            return found
    raise unknown("--target", name, [found.name for found in slices])
