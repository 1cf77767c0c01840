"""All that pvjax takes from its libraries without their promise to keep it.

Run this first when raising a bound in pyproject.toml.
"""

import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import pvjax

UNSTABLE = {
    "etils.epath.gpath:PosixGPath": "storage/remote.py subclasses it",
    "etils.epath.stat_utils:StatResult": "storage/remote.py returns it",
    "flax.core:FrozenDict": "a Backbone's options must be hashable",
    "flax.core.tracers:current_trace": "the feature cache finds the trunk's outputs",
    "flax.linen:module.Module": "models/build.py reads the annotations of a module's fields",
    "jax._src.config:embedded_constants_max_bytes": "ops/cpu compiles weights in as constants",
    "jax.core:eval_jaxpr": "export/onnx.py passes a traced model its weights",
    "jax.experimental.compilation_cache.compilation_cache:reset_cache": "cluster.py",
    "jax.experimental.multihost_utils:process_allgather": "train/mesh.py",
    "jax.experimental.topologies:get_topology_desc": "a dry run compiles for absent devices",
    "jax.experimental.xla_metadata:set_xla_metadata": "ops keeps a loop from being fused",
    "tensorflow_datasets:core.ShardBasedBuilder._shard_iterators_per_split": "data/records.py",
    "tensorflow_datasets.proto:tf_example_pb2.Example": "data/records.py parses a record",
}
INTERNAL = r"(jax|flax|orbax|etils|grain|tensorflow_datasets)\b.*\.(_|gpath|experimental|core)"


@pytest.mark.parametrize("name", UNSTABLE)
def test_it_is_still_there(name):
    assert callable(pkgutil.resolve_name(name)), UNSTABLE[name]


def test_every_internal_import_is_listed():
    listed = [name.replace(":", ".") for name in UNSTABLE]
    for file in Path(pvjax.__file__).parent.rglob("*.py"):
        for module, names in re.findall(r"(?m)^\s*from (\S+) import (.*)", file.read_text()):
            if re.match(INTERNAL, module) and not module.startswith("jax.extend"):
                for name in names.split(", "):
                    assert any(x.startswith(f"{module}.{name}") for x in listed), (file, name)


def test_records_are_written_without_asking_a_bucket(tmp_path, monkeypatch):
    from tensorflow_datasets.core.utils import gcs_utils

    from pvjax.data.records import Contents, Records

    for name in ("gcs_dataset_info_files", "is_dataset_on_gcs"):
        monkeypatch.setattr(gcs_utils, name, lambda *_: pytest.fail("asked the public bucket"))
    image = np.full((2, 2, 1), 7, np.uint8)
    records = Records(tmp_path / "set", Contents(image.shape, 1, 1, lambda _: (image, 0)))
    assert (records.read([0]) == image).all()
