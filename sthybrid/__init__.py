"""Simulate hybrid systems, and verify self-triggered time-varying convex optimisation.

Start with `help(sthybrid.simulate)`. The examples in the docstrings assume `import sthybrid, jax` and
`import jax.numpy as jnp`.

The names in `__all__` and in `sthybrid.plot` are the public API; the modules that define them are private.
Each is imported on first use, so that importing sthybrid does not import JAX.
"""

import os
import sys

import lazy_loader

# It takes the digest of the source as it is now, so that a later edit cannot put wrong code into the cache.
from sthybrid.base import version as _version  # noqa: F401

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _use_double_precision() -> None:
    """JAX rounds its arrays, and the arguments of jit, to float32 before any function of ours sees them."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"  # JAX reads it when it is imported


_use_double_precision()
