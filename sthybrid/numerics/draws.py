"""Random numbers as a function of a seed and three counts, in plain arithmetic that a program can hold.

They are those of jax.random under the key fold_in(fold_in(key(seed), j), number), with Threefry-2x32. A draw
is one primitive, so that what reads a trace takes none of its inner branches for a switch of the model.
"""

import math

import jax.numpy as jnp
import numpy as np

from sthybrid.numerics.precision import Array
from sthybrid.numerics.tracing.jaxprs import equations
from sthybrid.numerics.unstable import ClosedJaxpr, Primitive, ShapedArray, batching, mlir

LAST_JUMP = 2**32 - 1  # the largest j that has draws of its own

_Words = tuple[Array, Array]  # of 32 bits each
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)

# Giles's polynomials for the inverse error function, as XLA has them, with the highest power first.
_CENTRE = (
    -3.64441206401782e-21, -1.6850591381820166e-19, 1.28584807152564e-18, 1.1157877678025181e-17,
    -1.333171662854621e-16, 2.0972767875968562e-17, 6.637638134358324e-15, -4.054566272975207e-14,
    -8.151934197605472e-14, 2.6335093153082323e-12, -1.2975133253453532e-11, -5.415412054294628e-11,
    1.0512122733215323e-09, -4.112633980346984e-09, -2.9070369957882005e-08, 4.2347877827932404e-07,
    -1.3654692000834679e-06, -1.3882523362786469e-05, 0.00018673420803405714, -0.000740702534166267,
    -0.006033670871430149, 0.24015818242558962, 1.6536545626831027,
)  # fmt: skip
_FLANK = (
    2.2137376921775787e-09, 9.075656193888539e-08, -2.7517406297064545e-07, 1.8239629214389228e-08,
    1.5027403968909828e-06, -4.013867526981546e-06, 2.9234449089955446e-06, 1.2475304481671779e-05,
    -4.7318229009055734e-05, 6.828485145957318e-05, 2.4031110387097894e-05, -0.0003550375203628475,
    0.0009532893797373805, -0.0016882755560235047, 0.002491442096107851, -0.003751208507569241,
    0.005370914553590064, 1.0052589676941592, 3.0838856104922208,
)  # fmt: skip
_TAIL = (
    -2.7109920616438573e-11, -2.555641816996525e-10, 1.5076572693500548e-09, -3.789465440126737e-09,
    7.61570120807834e-09, -1.496002662714924e-08, 2.914795345090108e-08, -6.771199775845234e-08,
    2.2900482228026655e-07, -9.9298272942317e-07, 4.526062597223154e-06, -1.968177810553167e-05,
    7.599527703001776e-05, -0.00021503011930044477, -0.00013871931833623122, 1.0103004648645344,
    4.849906401408584,
)  # fmt: skip


def draw(distribution: str, seed: Array, j: Array, number: int, shape: tuple[int, ...]) -> Array:
    """Independent numbers from the standard "uniform", "normal" or "exponential" distribution."""
    places = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    operands = jnp.broadcast_arrays(seed.astype(int), j.astype("uint32"), places)
    return _draw.bind(*operands, number=number, distribution=distribution)


def draws(traced: ClosedJaxpr) -> bool:
    """Whether a function is random, by `draw` or by jax.random."""
    return any(equation.primitive.name in (_draw.name, "random_bits") for equation in equations(traced))


def _drawn(seed: Array, j: Array, place: Array, *, number: int, distribution: str) -> Array:
    words = (seed >> 32).astype("uint32"), seed.astype("uint32")
    for count in (j, np.asarray(number, np.uint32), place):
        words = _threefry(words, count)
    unit = words[0].astype(float) * 2.0**-32 + (words[1] >> 12).astype(float) * 2.0**-52  # the first 52 bits
    if distribution == "uniform":
        return unit
    if distribution == "exponential":
        return -jnp.log1p(-unit)
    return math.sqrt(2) * _inverse_erf(2 * unit + math.nextafter(-1, 0))  # which is infinite at -1


def _threefry(key: _Words, count: Array) -> _Words:
    """The 20 rounds of Salmon and others' cipher, on the block (0, count)."""
    keys = *key, key[0] ^ key[1] ^ _PARITY
    a, b = keys[0], keys[1] + count
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a = a + keys[group % 3]
        b = b + keys[(group + 1) % 3] + np.uint32(group)
    return a, b


def _inverse_erf(x: Array) -> Array:
    w = -jnp.log1p(-x * x)
    outer = jnp.where(w < 16, _horner(_FLANK, jnp.sqrt(w) - 3.25), _horner(_TAIL, jnp.sqrt(w) - 5))
    return x * jnp.where(w < 6.25, _horner(_CENTRE, w - 3.125), outer)


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    total = jnp.full_like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


_draw = Primitive("sthybrid_draw")  # its operands are whole numbers, so it needs no rule for derivatives
_draw.def_impl(_drawn)
_draw.def_abstract_eval(lambda seed, j, place, **_: ShapedArray(place.shape, np.float64))
mlir.register_lowering(_draw, mlir.lower_fun(_drawn, multiple_results=False))
batching.defbroadcasting(_draw)
