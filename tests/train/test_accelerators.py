"""The steps that a GPU or a TPU would get. Only the slow test loads a compiler."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from families import FAMILIES, OBJECTIVES, example_batch

from pvjax import ops
from pvjax.models.build import build, static_part
from pvjax.sweep.dry_run.slices import find_slice, has_compiler
from pvjax.sweep.experiment import load_experiment, shipped_names
from pvjax.sweep.plan import one_of_each, plan
from pvjax.tasks.network import Model
from pvjax.tasks.registry import task_class
from pvjax.train.step import Step

SLOW_TO_TRACE = ("efficientnet_b0", "yolov4_fusion", "ctfnet_mini", "resnet50")
"""These main models are left to the slow tests, to keep the suite short."""


def paper_models():
    """By model name: the main model of each family of experiments, and then, as slow, the rest."""
    first, rest = {}, {}
    for name in shipped_names():
        experiment = load_experiment(name, "paper")
        variants = one_of_each(plan(experiment, {}))
        config = variants.get(experiment.reference, next(iter(variants.values()))).config
        if config.model.name not in SLOW_TO_TRACE:
            first.setdefault(config.model.name, config)
        rest |= {trial.config.model.name: trial.config for trial in variants.values()}
    slow = (
        pytest.param(c, id=n, marks=pytest.mark.slow) for n, c in rest.items() if n not in first
    )
    return [*(pytest.param(config, id=name) for name, config in first.items()), *slow]


@pytest.mark.parametrize("config", paper_models())
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_a_model_at_the_papers_scale_lowers_without_a_cpu_rewrite(config, platform):
    shape = task_class(config.task).infer_shapes(config.data).image_shape
    model = Model(static_part(build(config.model.name, 3, config.model.options)), shape)
    step = Step(model, OBJECTIVES[config.task].of(config), config.train, config.model.freeze)
    batch = {
        name: jax.ShapeDtypeStruct((config.train.batch_size, *x.shape[1:]), x.dtype)
        for name, x in example_batch(config.task, shape).items()
    }
    state = step.blank
    with ops.traced_for(platform):
        traced = jax.jit(step).trace(state, batch, {"learning_rate": 0.1})
        program = traced.lower(lowering_platforms=(platform,)).as_text()
    assert ("bf16" in program) == (config.train.dtype != "float32")
    assert "stablehlo.convolution" in program
    assert "inlineable" not in program and "cudnn" not in program


@pytest.mark.slow
@pytest.mark.skipif(not has_compiler("l4"), reason="needs JAX's CUDA plugin")
def test_every_family_compiles_for_a_gpu_in_both_dtypes():
    offline = ["unshare", "-n" if os.geteuid() == 0 else "-rn"]
    command = [*offline, sys.executable, Path(__file__).with_name("families.py")]
    environment = os.environ | find_slice("l4-1").compiler_environment() | {"XLA_FLAGS": ""}
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    memory = json.loads(run.stdout)
    assert len(memory) == 2 * len(FAMILIES) + 2 and min(memory.values()) > 0
