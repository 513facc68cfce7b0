"""Where a function may do something sudden, read from its own equations.

The pulse exp(-((t - 3)/1e-6)²) is zero at almost every node of a grid, but the argument u of exp is smooth.
A search that also maximises -u² is led to the pulse. The same goes for tanh, for max(a, b) with u = a - b,
and for the other features of `features.py`.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import EPS, TINY, Array
from sthybrid.numerics.tracing.features import PULSE_SCALE, Reading
from sthybrid.numerics.tracing.rounding import with_magnitude


def guides(read: Callable[..., Reading], most: int, *point: Array) -> tuple[Array, Array]:
    """Each -u² of `read(*point)`, up to `most` of them, and its tolerance."""

    def arguments(*point: Array) -> tuple[Array, Array]:
        reading = read(*point)
        paces = [
            PULSE_SCALE * u for u, flags in zip(reading.paces, reading.is_pulse, strict=True) if flags.any()
        ]
        pulses, switches = (jnp.concatenate([np.zeros(0), *kind]) for kind in (paces, reading.events))
        pulses = pulses[: max(most // 2, most - switches.size)]
        return pulses, switches[: most - pulses.size]

    kinds, sizes = with_magnitude(arguments)(*point)
    u = jnp.concatenate(kinds)
    size = jnp.concatenate(sizes)
    # A pulse is seen once u² <= 1, and the search overlooks 16 tolerances.
    floors = np.repeat([1 / 16, 0], [kind.size for kind in kinds])
    usable = jnp.isfinite(u * u + size * size)
    tolerance = floors + TINY + 1e-6 * u * u + 4 * EPS * size * (jnp.abs(u) + EPS * size)
    return jnp.where(usable, -u * u, -1e300), jnp.where(usable, tolerance, 1e300)
