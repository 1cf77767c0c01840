"""Cut a network in two: a frozen trunk that depends on the pixels alone, and the layers that train.

Any Linen module can be cut. Take one that computes `head(c(b(a(x))) + side(x))`:

- With `a` and `b` frozen, both are the trunk. Only `b`'s output is cached, as nothing else reads
  `a`'s. The pixels are cached too, since `side` reads them.
- With `a` and `c` frozen, the trunk is `a` alone. `c`'s output changes as `b` trains.

The names of the layers cannot tell these cases apart, so the cut is read off the network's trace.
It is then made by intercepting the layers' calls.
"""

import collections
import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax.core.tracers import current_trace
from flax.traverse_util import flatten_dict, unflatten_dict
from jax.extend.core import Jaxpr

from pvjax import ops
from pvjax.errors import InputError
from pvjax.models import sown
from pvjax.models.patterns import matches
from pvjax.tasks.network import Model, Variables, apply
from pvjax.train.dataflow import arrays, downstream, upstream

Path = tuple[str, ...]
Shape = tuple[int, ...]

_PROBE_IMAGES = 3


@dataclass(frozen=True)
class Layer:
    """One layer of a trunk.

    Attributes:
        path: Its place among the network's modules.
        structure: The tree of arrays that it returns.
        shapes: The shape of each of those arrays, for one image.
        kept: For each, whether a layer outside the trunk reads it, so that it must be cached.
    """

    path: Path
    structure: Any
    shapes: tuple[Shape, ...]
    kept: tuple[bool, ...]


@dataclass(frozen=True)
class Trunk:
    """The frozen layers of a network that can be computed ahead of training.

    An image's features are one float16 vector: the layers' kept outputs, then any pixels.

    Attributes:
        module: The whole network.
        image_shape: `(height, width, channels)` of its input.
        layers: The trunk's outermost layers.
        weights: The variables that the features depend on, each with its collection first.
        keeps_pixels: Whether a layer outside the trunk reads the image too.
    """

    module: nn.Module
    image_shape: Shape
    layers: tuple[Layer, ...]
    weights: tuple[Path, ...]
    keeps_pixels: bool

    @property
    def feature_size(self) -> int:
        """The length of one image's features."""
        return sum(map(math.prod, self._kept_shapes()))

    def holds(self, variable: Path) -> bool:
        """Tell whether a variable, given with its collection first, belongs to the trunk."""
        return any(variable[1 : 1 + len(layer.path)] == layer.path for layer in self.layers)

    def features(self, weights: dict[Path, Any], images: jax.Array, dtype: Any) -> jax.Array:
        """Run the trunk. The other layers are traced too, on zeros, and the compiler drops them.

        Args:
            weights: A value for each of `self.weights`.
            images: `[N, H, W, C]`, as uint8.
            dtype: That of the activations.

        Returns:
            `[N, feature_size]`, as float16.
        """
        shapes = flatten_dict(Model(self.module, self.image_shape).shapes())
        zeros = {path: jnp.zeros(leaf.shape, leaf.dtype) for path, leaf in shapes.items()}
        outputs = {}

        def record(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
            outputs[context.module.path] = call(*args, **kwargs)
            return outputs[context.module.path]

        with nn.intercept_methods(record):
            apply(self.module, unflatten_dict(zeros | weights), images / 255, dtype)

        pieces: list[jax.Array] = []
        for layer in self.layers:
            pieces += itertools.compress(jax.tree.leaves(outputs[layer.path]), layer.kept)
        if self.keeps_pixels:
            pieces.append(images)
        return jnp.concatenate([x.reshape(len(x), -1).astype(jnp.float16) for x in pieces], axis=1)

    @contextlib.contextmanager
    def replay(self, features: jax.Array, dtype: Any) -> Iterator[jax.Array]:
        """Within this block, the trunk's layers return their cached outputs and compute nothing.

        Outputs that were found not to be read are NaN, so that a wrong cut cannot pass unseen.

        Args:
            features: `[N, feature_size]`.
            dtype: That of the activations.

        Yields:
            The `[N, H, W, C]` images in [0, 1], to call the network with.
        """
        pieces = iter(jnp.split(features, self._ends()[:-1], axis=1))

        def next_output(shape: Shape, kept: bool, dtype: Any = dtype) -> jax.Array:
            if kept:
                return ops.astype(next(pieces), dtype).reshape(-1, *shape)
            return jnp.full((len(features), *shape), jnp.nan, dtype)

        cached = {}
        for layer in self.layers:
            leaves = list(map(next_output, layer.shapes, layer.kept))
            cached[layer.path] = layer.structure.unflatten(leaves)

        with _answering_with(cached):
            yield next_output(self.image_shape, self.keeps_pixels, jnp.float32) / 255

    def by_layer(self, features: np.ndarray) -> dict[str, np.ndarray]:
        """Split `[N, feature_size]` features into each layer's kept output, without copying.

        A layer whose output is not kept gets an empty array.
        """
        empty = {"/".join(layer.path): features[:, :0] for layer in self.layers}
        names = ["/".join(layer.path) for layer in self.layers for kept in layer.kept if kept]
        pieces = np.split(features, self._ends(), axis=1)
        outputs = zip(names, pieces, self._kept_shapes(), strict=False)
        return empty | {name: piece.reshape(-1, *shape) for name, piece, shape in outputs}

    def _kept_shapes(self) -> list[Shape]:
        """Return one image's shape of each piece of the features, in their order."""
        shapes: list[Shape] = []
        for layer in self.layers:
            shapes += itertools.compress(layer.shapes, layer.kept)
        if self.keeps_pixels:
            shapes.append(self.image_shape)
        return shapes

    def _ends(self) -> np.ndarray:
        """Return the position at which each piece of the features ends."""
        return np.cumsum([math.prod(shape) for shape in self._kept_shapes()])


@dataclass(frozen=True)
class AfterTrunk(Model):
    """The layers that follow a trunk, as a model that takes features in place of images.

    Its variables hold only a fingerprint of the trunk's weights.

    Attributes:
        trunk: The layers that it leaves out.
        views: The views of each image that one prediction takes.
    """

    trunk: Trunk
    views: int

    def init(self, key: jax.Array) -> Variables:
        """Draw fresh variables for the layers outside the trunk."""
        with self.trunk.replay(jnp.zeros((1, self.trunk.feature_size)), jnp.float32):
            drawn = flatten_dict(super().init(key))
        # An NNX module builds all its layers, whether or not they are called.
        outside = {path: x for path, x in drawn.items() if not self.trunk.holds(path)}
        return unflatten_dict(outside) | {"trunk": {"fingerprint": jnp.zeros(8, jnp.uint8)}}

    def apply(self, variables: Variables, images: jax.Array, dtype: Any, **options: Any) -> Any:
        """Run the network, where `images` are `[N, feature_size]` features."""
        with self.trunk.replay(images, dtype) as pixels:
            return super().apply(variables, pixels, dtype, **options)

    def example(self) -> np.ndarray:
        """Return blank features of one image, as prediction takes them."""
        return np.zeros((1, self.views, 1, self.trunk.feature_size), np.float16)


@functools.cache
def find_trunk(
    module: nn.Module,
    freeze: tuple[str, ...],
    image_shape: Shape,
    adapted: frozenset[str] = frozenset(),
) -> Trunk:
    """Find the frozen layers whose outputs depend on the image, and on nothing that trains.

    Args:
        module: The network.
        freeze: The patterns of `model.freeze`.
        image_shape: `(height, width, channels)` of its input.
        adapted: The paths of the kernels that LoRA updates. A layer that holds one is not frozen.

    Raises:
        InputError: There are no such layers.
    """

    def is_frozen(path: Path) -> bool:
        name = "/".join(path)
        is_adapted = any(f"{kernel}/".startswith(f"{name}/" if name else "") for kernel in adapted)
        return matches(name, freeze) and not is_adapted

    variables = flatten_dict(Model(module, image_shape).shapes())
    jaxpr, layer_outputs = _trace_frozen_layers(module, variables, is_frozen, image_shape)
    *variable_inputs, image = jaxpr.invars
    input_of = dict(zip(sorted(variables), variable_inputs, strict=True))

    # Find the arrays that follow from the image and from frozen variables alone.
    trained = []
    for path, var in input_of.items():
        if path[0] != "pixels" and not is_frozen(path[1:]):
            trained.append(var)
    cacheable = downstream(jaxpr.eqns, [image]) - downstream(jaxpr.eqns, trained)

    # A layer is in the trunk if it returns only such arrays. The trace's results are the outputs
    # of the frozen layers, in the order of their paths, and then those of the network.
    results = iter(jaxpr.outvars)
    trunk_outputs = {}
    for path in sorted(layer_outputs):
        outputs = [next(results) for _ in jax.tree.leaves(layer_outputs[path])]
        if outputs and all(_has_floats_per_image(var) and var in cacheable for var in outputs):
            trunk_outputs[path] = outputs
    network_outputs = list(results)

    # Of those outputs, keep the ones that the other layers read, and find the weights behind them.
    boundary = set(arrays(itertools.chain(*trunk_outputs.values())))
    read = upstream(jaxpr.eqns, network_outputs, given=boundary)
    output_shapes = {path: layer_outputs[path] for path in trunk_outputs}
    inputs = [image, *itertools.chain(*trunk_outputs.values())]
    is_read = _is_read_in_training(module, variables, image_shape, output_shapes)
    read.update(arrays(itertools.compress(inputs, is_read)))
    behind = upstream(jaxpr.eqns, read & boundary)
    weights = tuple(path for path, var in input_of.items() if var in behind or path[0] == "pixels")
    if all(path[0] == "pixels" for path in weights):
        unadapted = " and leave them out of model.lora.layers" if adapted else ""
        raise InputError(
            "train.views caches frozen layers that lead from the image, and there are none. "
            f"Name the model's first layers in model.freeze{unadapted}, or set train.views = 0."
        )

    layers = []
    for path, outputs in trunk_outputs.items():
        leaves, structure = jax.tree.flatten(layer_outputs[path])
        shapes = tuple(leaf.shape[1:] for leaf in leaves)
        layers.append(Layer(path, structure, shapes, kept=tuple(var in read for var in outputs)))
    return Trunk(module, image_shape, tuple(layers), weights, keeps_pixels=image in read)


def _trace_frozen_layers(
    module: nn.Module,
    variables: dict[Path, Any],
    is_frozen: Callable[[Path], bool],
    image_shape: Shape,
) -> tuple[Jaxpr, dict[Path, Any]]:
    """Trace the network so that it also returns the outputs of its outermost frozen layers.

    A layer that is called twice, or under a transformation, has no one output and is left out.
    Returns the trace, and the shapes of those layers' outputs by path.
    """

    def network(variables: dict[Path, Any], images: jax.Array) -> tuple[dict[Path, Any], Any]:
        calls, outermost_trace = collections.defaultdict(list), current_trace()

        def record(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
            path, output = context.module.path, call(*args, **kwargs)
            if not is_frozen(path) or is_frozen(path[:-1]) or context.method_name == "setup":
                return output
            only_arrays = all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(output))
            if only_arrays:  # A copy is a new variable, even if the layer returns its input.
                output = jax.tree.map(jnp.copy, output)
            is_usable = only_arrays and current_trace() == outermost_trace
            calls[path].append(output if is_usable else None)
            return output

        with nn.intercept_methods(record):
            result = apply(module, unflatten_dict(variables), images)
        return {path: outputs[0] for path, outputs in calls.items() if len(outputs) == 1}, result

    images = jax.ShapeDtypeStruct((_PROBE_IMAGES, *image_shape), np.float32)
    with ops.stock():
        closed, (outputs, _) = jax.make_jaxpr(network, return_shape=True)(variables, images)
    return closed.jaxpr, outputs


def _is_read_in_training(
    module: nn.Module, variables: dict[Path, Any], image_shape: Shape, outputs: dict[Path, Any]
) -> list[bool]:
    """Tell which arrays the training pass reads: the image, and then each of the layers' outputs.

    It may read more than prediction does, as for a sown loss.
    """

    def network(images: jax.Array, outputs: dict[Path, Any], variables: dict[Path, Any]) -> Any:
        rngs, mutable = {"dropout": jax.random.key(0)}, ["batch_stats", *sown.COLLECTIONS]
        with _answering_with(outputs):
            tree = unflatten_dict(variables)
            return apply(module, tree, images, train=True, rngs=rngs, mutable=mutable)

    images = jax.ShapeDtypeStruct((_PROBE_IMAGES, *image_shape), np.float32)
    with ops.stock():
        jaxpr = jax.make_jaxpr(network)(images, outputs, variables).jaxpr
    read = upstream(jaxpr.eqns, jaxpr.outvars)
    return [var in read for var in jaxpr.invars[: 1 + len(jax.tree.leaves(outputs))]]


def _answering_with(outputs: dict[Path, Any]) -> contextlib.AbstractContextManager:
    """Return a context in which the layers at these paths return these outputs, and do not run."""

    def answer(call: Callable, args: tuple, kwargs: dict, context: Any) -> Any:
        if context.module.path in outputs and context.method_name != "setup":
            return outputs[context.module.path]
        return call(*args, **kwargs)

    return nn.intercept_methods(answer)


def _has_floats_per_image(var: Any) -> bool:
    return var.aval.shape[:1] == (_PROBE_IMAGES,) and jnp.issubdtype(var.aval.dtype, jnp.floating)
