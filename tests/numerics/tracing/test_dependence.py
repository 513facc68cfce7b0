"""What a function reads, against its Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sthybrid.numerics.tracing.dependence import reached


@pytest.mark.parametrize(
    ("function", "is_exact"),
    [
        (lambda x, t: jnp.array([x[1] * t, jnp.sin(x[0]), 1.0]), True),
        (lambda x, t: jnp.stack([a * a for a in x]), True),
        (lambda x, t: jnp.concatenate([x[::2] + x[1], x[2:].reshape(1, 2)[0]]), True),
        (lambda x, t: jnp.where(t > 0, x, 0.0), True),
        (lambda x, t: jnp.cumsum(x)[::-1], False),
        (lambda x, t: x[np.array([3, 0])], False),
        (lambda x, t: x.reshape(2, 2).T.ravel(), False),
    ],
)
def test_no_dependence_is_missed(function, is_exact):
    x = np.arange(1.0, 5.0)
    depends = np.asarray(jax.jacfwd(function)(x, 1.0)) != 0
    found = np.transpose([reached(jax.make_jaxpr(function)(x, 1.0), own) for own in np.eye(4, dtype=bool)])
    assert np.array_equal(found, depends) if is_exact else np.all(found >= depends)
