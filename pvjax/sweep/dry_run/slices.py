"""The TPU slices and GPU machines that `--target` can name.

Nothing here imports JAX, which would load their plugins.
"""

import importlib.metadata
import importlib.util
import math
import os
from typing import NamedTuple

from pvjax.errors import InputError, unknown

GPU_MEMORY_FRACTION = 0.75
"""What JAX reserves of a GPU's memory by default, and so all that a run can use."""


class Chip(NamedTuple):
    """One TPU chip.

    Attributes:
        memory_bytes: As Google publishes it.
        flops: The bfloat16 peak per second, as Google publishes it.
        hertz: The clock, inferred from that peak.
    """

    memory_bytes: float
    flops: float
    hertz: float


class Gpu(NamedTuple):
    """An NVIDIA GPU. Threads, lanes and shared memory are those of one multiprocessor."""

    compute_capability: str
    memory_mib: int
    gigabytes_per_second: int
    gigahertz: float
    multiprocessors: int
    threads: int
    lanes: int
    shared_kib: int
    cache_mib: int

    def target_config(self, name: str) -> str:
        """Return the text of XLA's `GpuTargetConfigProto`, which stands in for the device."""
        major, minor = self.compute_capability.split(".")
        extension = "ACCELERATED_FEATURES" if int(major) >= 9 else "NONE"
        return f"""
            platform_name: "CUDA" device_description_str: "{name}"
            dnn_version_info {{ major: 9 minor: 10 }}
            gpu_device_info {{
              cuda_compute_capability {{
                major: {major} minor: {minor} feature_extension: {extension}
              }}
              device_memory_size: {self.memory_mib << 20} l2_cache_size: {self.cache_mib << 20}
              memory_bandwidth: {self.gigabytes_per_second * 10**9} clock_rate_ghz: {self.gigahertz}
              core_count: {self.multiprocessors} fpus_per_core: {self.lanes}
              threads_per_core_limit: {self.threads}
              threads_per_block_limit: 1024 threads_per_warp: 32
              shared_memory_per_core: {self.shared_kib << 10} shared_memory_per_block: 49152
              shared_memory_per_block_optin: {(self.shared_kib - 1) << 10}
              registers_per_core_limit: 65536 registers_per_block_limit: 65536
              block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
            }}"""


CHIPS = {
    "v4": Chip(32 * 2**30, 275e12, 1.05e9),
    "v5e": Chip(16 * 2**30, 197e12, 1.5e9),
    "v5p": Chip(95 * 2**30, 459e12, 1.75e9),
    "v6e": Chip(32 * 2**30, 918e12, 1.75e9),
}
GPUS = {
    "l4": Gpu("8.9", 22_500, 300, 2.04, 58, 1536, 128, 100, 48),
    "a100": Gpu("8.0", 40_300, 1555, 1.41, 108, 2048, 64, 164, 40),
    "a100-80gb": Gpu("8.0", 81_000, 2039, 1.41, 108, 2048, 64, 164, 40),
    "h100": Gpu("9.0", 81_000, 3352, 1.98, 132, 2048, 128, 228, 50),
}
# The chips along each side of a slice: v5e and v6e are flat, and v4 and v5p solid.
_FLAT = ((1, 1), (2, 2), (2, 4), (4, 4), (4, 8), (8, 8), (8, 16), (16, 16))
_SOLID = ((2, 2, 1), (2, 2, 2), (2, 2, 4), (2, 4, 4), (4, 4, 4), (4, 4, 8), (4, 8, 8))
_ROW = tuple((count,) for count in range(1, 17))


class Slice(NamedTuple):
    """A TPU slice, or the GPUs of one machine.

    Attributes:
        generation: A key of `CHIPS` or of `GPUS`.
        sides: The chips along each side. GPUs have a single side.
    """

    generation: str
    sides: tuple[int, ...]

    @property
    def gpu(self) -> Gpu | None:
        """The kind of GPU, or None for a TPU slice."""
        return GPUS.get(self.generation)

    @property
    def chips(self) -> int:
        """The number of devices that JAX would see."""
        return math.prod(self.sides)

    @property
    def cores_per_chip(self) -> int:
        """2 on v4 and v5p, where the two cores of a chip act as one device."""
        return 2 if len(self.sides) == 3 else 1

    @property
    def name(self) -> str:
        """The name for `--target`, such as `v4-8`. Its number counts cores, not chips."""
        return f"{self.generation}-{self.chips * self.cores_per_chip}"

    @property
    def host(self) -> tuple[int, ...]:
        """The chips along each side of one host's part of the slice."""
        has_one_host = self.gpu or (len(self.sides) == 2 and self.chips <= 8)
        return (*self.sides, 1) if has_one_host else (2, 2, 1)

    @property
    def memory_bytes(self) -> float:
        """The memory that a run can use on each chip."""
        if self.gpu:
            return GPU_MEMORY_FRACTION * self.gpu.memory_mib * 2**20
        return CHIPS[self.generation].memory_bytes

    def compiler_environment(self) -> dict[str, str]:
        """Return the environment variables for a process that compiles for this machine.

        Without them, libtpu would ask the cloud's metadata server where it is.

        Raises:
            InputError: The compiler is not installed.
        """
        if not has_compiler(self.generation):
            plugin, extra = ("JAX's CUDA plugin", "cuda12") if self.gpu else ("libtpu", "tpu")
            raise InputError(
                f"--target {self.name} needs {plugin}, which compiles on any x86-64 Linux machine. "
                f"Install it with `pip install 'jax[{extra}]'`, or estimate with --no-compile."
            )
        if self.gpu:
            return {"JAX_PLATFORMS": "cpu"}
        return {
            "JAX_PLATFORMS": "cpu",
            "TPU_SKIP_MDS_QUERY": "1",
            "TPU_WORKER_HOSTNAMES": "localhost",
            "TPU_ACCELERATOR_TYPE": self.name.replace("v5e", "v5litepod"),
            "TPU_LOG_DIR": "disabled",
        }


def has_compiler(generation: str) -> bool:
    """Tell whether the compiler for this kind of chip is installed, without loading it."""
    if generation in GPUS:
        plugins = importlib.metadata.entry_points(group="jax_plugins")
        return any("cuda" in name for name in plugins.names)
    return bool(os.environ.get("TPU_LIBRARY_PATH") or importlib.util.find_spec("libtpu"))


def find_slice(name: str) -> Slice:
    """Return the machine of a name such as `a100-8`, `v5e-8` or gcloud's `v5litepod-8`.

    Raises:
        InputError: There is no such machine.
    """
    shapes = {"v5e": _FLAT, "v6e": _FLAT, "v4": _SOLID, "v5p": _SOLID} | dict.fromkeys(GPUS, _ROW)
    slices = [Slice(generation, sides) for generation in shapes for sides in shapes[generation]]
    for found in slices:
        if found.name == name.lower().replace("v5litepod", "v5e"):
            return found
    raise unknown("--target", name, [s.name for s in slices if s.chips in (1, 8)])
