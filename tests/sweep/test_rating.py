"""Compiling for a GPU that is not there."""

import jax
import pytest

from pvjax.sweep.dry_run.rating import compile_without_a_device


class FailsWithTriton:
    def __init__(self, message):
        self.message = message

    def compile(self, compiler_options=None):
        if compiler_options != {"xla_gpu_enable_triton_gemm": False}:
            raise jax.errors.JaxRuntimeError(self.message)
        return "compiled"


def test_a_product_without_a_tiling_is_rated_with_cublas_and_a_warning(capsys):
    lowered = FailsWithTriton("INTERNAL: Couldn't find output tile sizes that satisfy hlo")
    assert compile_without_a_device(lowered) == "compiled"
    assert "cuBLAS in place of Triton" in capsys.readouterr().err


def test_other_errors_of_the_compiler_are_raised():
    with pytest.raises(jax.errors.JaxRuntimeError, match="ptxas"):
        compile_without_a_device(FailsWithTriton("NOT_FOUND: ptxas"))
