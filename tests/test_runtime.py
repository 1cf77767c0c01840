import subprocess
import sys


def test_the_settings_leave_arithmetic_right():
    """In a new process, since XLA reads its flags once."""
    script = """
import jax.numpy as jnp, numpy as np
from pvjax import runtime
runtime.configure()
x = np.linspace(-0.9, 0.9, 1000, dtype="f")
for name in ("arctan", "tanh", "exp", "log1p", "sin"):
    np.testing.assert_allclose(getattr(jnp, name)(x), getattr(np, name)(x), atol=1e-6)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
