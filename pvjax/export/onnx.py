"""Write a model as an ONNX file, once onnxruntime has been seen to agree with JAX on it."""

import json
from pathlib import Path

import jax
import numpy as np

from pvjax import ops
from pvjax.errors import InputError
from pvjax.storage.files import write_atomic
from pvjax.tasks.predictor import Portable, Predictor
from pvjax.version import __version__

TOLERANCE = 1e-3
ONNX_LIMIT = 2**31 - 2**24  # Protocol buffers end at 2 GiB.


def export_onnx(model: Predictor, path: Path) -> float:
    """Export a loaded model.

    Args:
        model: What `pvjax.load` returns.
        path: The file to write.

    Returns:
        The largest difference from JAX's outputs on a few test images, relative for values over 1.

    Raises:
        InputError: ONNX is not installed, the model cannot be translated, or the difference is
            over `TOLERANCE`. Nothing is written then.
    """
    try:
        import onnx
        import onnxruntime
    except ImportError:
        raise InputError("ONNX needs an extra. Run `pip install 'pvjax[onnx]'`.") from None
    from pvjax.export.graph import to_onnx

    if sum(leaf.nbytes for leaf in jax.tree.leaves(model.saved.variables)) > ONNX_LIMIT:
        raise InputError("the weights are over ONNX's limit of 2 GB. Export as .safetensors.")

    # Translate the model, and store its classes and preprocessing with it.
    portable = model.portable()
    shape = portable.preprocessing.shape
    graph = to_onnx(portable.function, shape)
    graph.producer_name, graph.producer_version = "pvjax", __version__
    metadata = portable.metadata | {"preprocessing": portable.preprocessing.model_dump()}
    metadata["pvjax"] = model.saved.description.model_dump(mode="json", exclude={"seen"})
    onnx.helper.set_model_props(graph, {key: json.dumps(value) for key, value in metadata.items()})
    raw = graph.SerializeToString()

    # Run it on one image and on several, and compare with JAX.
    onnxruntime.disable_telemetry_events()
    session = onnxruntime.InferenceSession(raw, providers=["CPUExecutionProvider"])
    images = _probe_images(shape)
    difference = 0.0
    for name, expected in _outputs_in_jax(portable, images).items():
        for count in (1, len(images)):
            [found] = session.run([name], {"images": images[:count]})
            error = abs(found - expected[:count]) / np.maximum(1, abs(expected[:count]))
            difference = float(np.maximum(difference, error.max()))
    if not difference <= TOLERANCE:
        raise InputError(
            f"onnxruntime differs from JAX by {difference:.2g}, so {path} was not written. "
            "Export as .safetensors."
        )
    write_atomic(path, raw)
    return difference


def _probe_images(shape: tuple[int, ...]) -> np.ndarray:
    """Make a ramp under three strengths of noise. Pure noise would saturate a softmax."""
    ramp = np.linspace(80, 170, np.prod(shape)).reshape(shape)
    noise = np.random.default_rng(0).normal(size=shape)
    return np.clip([ramp + sigma * noise for sigma in (2, 10, 50)], 0, 255).astype(np.uint8)


def _outputs_in_jax(portable: Portable, images: np.ndarray) -> dict[str, np.ndarray]:
    """Run the model with its weights as arguments, as XLA takes minutes to fold constants."""
    with ops.stock(), jax.default_matmul_precision("highest"):
        traced, names = jax.make_jaxpr(portable.function, return_shape=True)(images)
        run = jax.jit(lambda weights, x: jax.core.eval_jaxpr(traced.jaxpr, weights, x))
        return dict(zip(sorted(names), jax.device_get(run(traced.consts, images)), strict=True))
