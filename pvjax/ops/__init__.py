"""Array operations. `plain` defines them, and on a CPU `dispatch` takes their rewrites in `cpu`.

Maps are channels-last and kernels are (height, width, in, out), on every path.
"""

from pvjax.ops.dispatch import *  # noqa: F403
from pvjax.ops.plain import *  # noqa: F403
