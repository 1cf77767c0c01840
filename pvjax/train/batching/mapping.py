"""Turn a function of one trial into a function of a whole stack, on all of its devices."""

import itertools
from collections.abc import Callable
from typing import Any, Literal

import jax

from pvjax import ops
from pvjax.train.batching.fusing import fused
from pvjax.train.mesh import Partitioner

Batching = Literal["vmap", "loop"]
"""`vmap` computes every operation for all trials at once, and `loop` takes them one by one."""

IsShared = Callable[[tuple], bool]
"""Tells by a leaf's path in a trial's tree whether all trials have the same value there."""


def over_trials(
    function: Callable,
    partitioner: Partitioner,
    batching: Batching = "loop",
    is_shared: IsShared | None = None,
) -> Callable:
    """Map `function(trial, batch)` over the slots of a stack.

    Each group of devices computes its own slots, and groups exchange nothing. Within a group of
    several devices, XLA splits the batch.

    Args:
        function: A pure function of one trial's tree and one batch.
        partitioner: Says which devices hold which trials.
        batching: How a group computes its trials, if it has several.
        is_shared: Give it if all trials read the same batch. Work that depends on that batch
            and on shared leaves alone is then done once.

    Returns:
        A function of `(trials, batches)` whose results have a leading axis of slots. `trials` has
        that axis too. So does `batches`, but with `is_shared` it has one entry per group instead.
    """

    def in_one_group(trials: Any, batches: Any) -> Any:
        with ops.traced_for(partitioner.device):
            if partitioner.trials_per_group == 1:
                results = function(_first(trials), _first(batches))
                return jax.tree.map(lambda x: x[None], results)
            shared = None
            if is_shared is not None:
                shared = jax.tree.map_with_path(lambda path, _: is_shared(path), trials)
            if batching == "vmap":
                with ops.vmapped_over_trials():
                    if shared is None:
                        return jax.vmap(function)(trials, batches)
                    return _vmap_on_one_batch(function, trials, _first(batches), shared)
            if shared is None:
                return jax.lax.map(lambda pair: function(*pair), (trials, batches))
            return fused(function, trials, _first(batches), shared)

    def with_mesh_in_scope(trials: Any, batches: Any) -> Any:
        with jax.sharding.use_abstract_mesh(partitioner.mesh.abstract_mesh):
            return in_one_group(trials, batches)

    splits_batches = partitioner.devices_per_trial > 1
    if partitioner.groups == 1:
        return with_mesh_in_scope if splits_batches else in_one_group
    return jax.shard_map(
        in_one_group,
        mesh=partitioner.mesh,
        in_specs=jax.P("trial"),
        out_specs=jax.P("trial"),
        axis_names={"trial"} if splits_batches else {"trial", "data"},
        check_vma=False,
    )


def _vmap_on_one_batch(function: Callable, trials: Any, batch: Any, is_shared: Any) -> Any:
    """Map `function(trial, batch)` over trials that all read one batch, doing shared work once.

    `is_shared` has the structure of `trials`, with True for each leaf that is equal in all of them.
    Those leaves are left unmapped, so `vmap` does not repeat the work that depends on them alone.
    """
    flags = jax.tree.leaves(is_shared)
    inputs = jax.tree.map(lambda x, shared: x[0] if shared else x, trials, is_shared)
    in_axes = jax.tree.map(lambda shared: None if shared else 0, is_shared)

    def with_shared_updates(trial: Any) -> tuple[Any, list[jax.Array]]:
        # A step's inputs and results both begin with the state, so the flags fit the results too.
        results = function(trial, batch)
        return results, list(itertools.compress(jax.tree.leaves(results), flags))

    # `out_axes=None` makes JAX check that the shared leaves are still equal after the update.
    try:
        return jax.vmap(with_shared_updates, (in_axes,), out_axes=(0, None))(inputs)[0]
    except ValueError:  # They are not, so nothing but the batch is shared.
        return jax.vmap(function, in_axes=(0, None))(trials, batch)


def _first(tree: Any) -> Any:
    return jax.tree.map(lambda x: x[0], tree)
