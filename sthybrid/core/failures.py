"""What a run that has failed gives under jit, vmap and differentiation, where it cannot say so in words.

Its state is NaN. `compiler/transformable.py` gives every NaN that it returns the derivative NaN.
"""

import jax.numpy as jnp
import numpy as np

from sthybrid.core.model import Model
from sthybrid.core.status import Status, has_failed
from sthybrid.numerics.precision import Array
from sthybrid.numerics.withholding import with_derivatives_of


def is_failure(status: Array, model: Model) -> Array:
    """`has_failed`, for a Status number."""
    normal = np.array([own for own in Status if not has_failed(own.name.lower(), model)], np.int32)
    return jnp.all(status != normal)


def unless(has_failed: Array, value: Array) -> Array:
    return jnp.where(has_failed, jnp.nan, value)


def time_of_end(reached: Array, t: Array) -> Array:
    """The time `reached`, with the derivatives of `t`, which is the same time or NaN after a failure.

    The time of a failure tells the user where to look. How it would move is not known.
    """
    return with_derivatives_of(reached, t)


def padding(t: Array) -> Array:
    """NaN, for records that the run did not reach. After a failure t is NaN, and lends its derivatives."""
    return jnp.where(jnp.isnan(t), t, jnp.nan)
