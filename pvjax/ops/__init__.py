"""The array operations that our layers are built from.

`plain` defines them, `cpu` holds faster forms for a CPU, and `dispatch` chooses between the two.
In every form, maps are [N, H, W, C] and kernels are [height, width, in, out].
"""

from pvjax.ops.dispatch import *  # noqa: F403
from pvjax.ops.plain import *  # noqa: F403
