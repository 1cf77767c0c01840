"""How a step divides over devices, by the compiler's account."""

import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import pytest
from families import FAMILIES

from pvjax.models.table import MODELS
from pvjax.sweep.dry_run.hlo import estimated_cycles, exchanged_bytes, kernel_launches
from pvjax.train.feeding import Feeding
from pvjax.train.program import Program


def test_the_sample_of_models_has_one_of_each_family():
    sampled = {type(MODELS[name].module) for name in FAMILIES}
    assert sampled == {type(entry.module) for entry in MODELS.values()}


@pytest.mark.parametrize(
    "names",
    [
        pytest.param(["ctfnet_base", "mobilenet_v2"], id="two families"),
        pytest.param(list(FAMILIES), id="all families", marks=pytest.mark.slow),
    ],
)
def test_eight_devices_repeat_no_work_and_gather_nothing(names):
    script = Path(__file__).with_name("eight_devices.py")
    run = subprocess.run([sys.executable, script, *names], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    figures = json.loads(run.stdout)
    assert {*names, "stack of 3", "stack of 8"} <= figures.keys()
    assert {name: f for name, f in figures.items() if not 0.9 < f["flops"] <= 1.15} == {}
    assert {name: f for name, f in figures.items() if f["gathered"]} == {}


def test_collectives_are_counted_by_what_they_return():
    hlo = """
      %a = f32[2,64]{1,0} all-gather(%x), channel_id=1, dimensions={1}
      %b = (bf16[4,8]{1,0}, bf16[32,8]{1,0}) all-gather-start(%y), channel_id=2
      %c = bf16[32,8]{1,0} all-gather-done(%b)
      %d = (f32[3]{0}, f32[]) all-reduce(%u, %v), channel_id=3, to_apply=%add
      %e = f32[2,64]{1,0} add(%all-gather, %all-gather)
    """
    assert exchanged_bytes(hlo) == {"all-gather": 4 * 128 + 2 * 256, "all-reduce": 16}


def test_a_loops_body_counts_once_per_trip():
    hlo = """\
%body (p: (s32[], f32[4])) -> (s32[], f32[4]) {
  %a = f32[4]{0} fusion(%x), calls=%fused, backend_config={"estimated_cycles":"10"}
  %b = f32[4]{0} bitcast(%a)
}
%fused (p: f32[4]) -> f32[4] {
  %inner = f32[4]{0} copy(%p)
}
%until_five (p: (s32[], f32[4])) -> pred[] {
  %limit = s32[]{:T(128)} constant(5)
}
ENTRY %main (p: f32[4]) -> f32[4] {
  %c = f32[4]{0} custom-call(%p), custom_call_target="__cublas$gemm"
  %d = () while(%c), condition=%until_five, body=%body
  %e = () while(%d), condition=%body, body=%body, backend_config={"known_trip_count":{"n":"3"}}
  %f = () conditional(%i, %e, %e), branch_computations={%until_five, %body}
}
"""
    assert (kernel_launches(hlo), estimated_cycles(hlo)) == (1 + 5 + 3 + 1, 10 * (5 + 3 + 1))


@pytest.mark.parametrize(
    ("platform", "deterministic", "asked"),
    [("gpu", True, True), ("gpu", False, False), ("tpu", True, False)],
)
def test_a_gpu_is_asked_for_repeatable_sums_only_on_request(platform, deterministic, asked):
    partitioner = SimpleNamespace(device=SimpleNamespace(platform=platform), trials_per_group=1)
    options = Program(
        None, {}, partitioner, Feeding(), deterministic=deterministic
    ).compiler_options
    assert bool(options) == asked
    assert jax.jit(abs, compiler_options=options)(-1) == 1  # XLA refuses a name it does not know.
