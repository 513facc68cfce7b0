"""The stiff and the large models that `stiff.py` times. Each flow is given its array module."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Problem(NamedTuple):
    flow: Callable[[Any, Any, Any], Any]  # of x, t and the module
    start: Any
    t_end: float
    band: int | None = None  # the half-width of the Jacobian, which the peers are told


def hires(y: Any, t: Any, xp: Any) -> Any:
    bound = 280 * y[5] * y[7]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -bound + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        bound - 1.81 * y[6],
        -bound + 1.81 * y[6],
    ]


def oregonator(y: Any, t: Any, xp: Any) -> Any:
    first = 77.27 * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1]))
    return [first, (y[2] - (1 + y[0]) * y[1]) / 77.27, 0.161 * (y[0] - y[2])]


def robertson(y: Any, t: Any, xp: Any) -> Any:
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] * y[1]
    return [-slow, slow - fast, fast]


def van_der_pol(y: Any, t: Any, xp: Any) -> Any:
    return [y[1], 1e6 * ((1 - y[0] * y[0]) * y[1] - y[0])]


def motor(y: Any, t: Any, xp: Any) -> Any:
    """A servo that follows a sine. Its current has a time constant of 1e-6."""
    voltage = 20 * (xp.sin(3 * t) - y[0])
    return [y[1], 50 * y[2] - 2 * y[1] - 5 * xp.sin(y[0]), 1e6 * (voltage - 0.5 * y[1] - y[2])]


def enzyme(y: Any, t: Any, xp: Any) -> Any:
    """Michaelis and Menten's kinetics, with a fast binding."""
    binding = 1e5 * y[0] * (0.1 - y[1]) - 1e4 * y[1]
    return [-binding, binding - y[1], y[1] - 0.05 * y[2]]


SMALL = {
    "HIRES": Problem(hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], 321.8122),
    "Oregonator": Problem(oregonator, [1, 2, 3], 360),
    "Robertson": Problem(robertson, [1, 0, 0], 1e5),
    "van der Pol, 1e6": Problem(van_der_pol, [2, 0], 2),
    "servo motor": Problem(motor, [0, 0, 0], 10),
    "enzyme": Problem(enzyme, [1, 0, 0], 15),
}


def _second_difference(u: Any, xp: Any) -> Any:
    """Along the first axis, with insulated ends."""
    return xp.diff(xp.concatenate([u[:1], u, u[-1:]]), 2, axis=0)


def rod(cells: int) -> Problem:
    place = (np.arange(cells) + 0.5) / cells
    flow = lambda u, t, xp: 0.01 * cells**2 * _second_difference(u, xp) + u * (1 - u)
    return Problem(flow, 0.3 + 0.2 * np.cos(2 * np.pi * place), 5, 1)


def brusselator(cells: int) -> Problem:
    def flow(y: Any, t: Any, xp: Any) -> Any:
        u, v = y[::2], y[1::2]
        reactions = xp.stack([1 + u * u * v - 4 * u, 3 * u - u * u * v], axis=1)
        return (reactions + 0.02 * cells**2 * _second_difference(y.reshape(-1, 2), xp)).ravel()

    wave = 1 + 0.5 * np.cos(np.pi * (np.arange(cells) + 0.5) / cells)
    return Problem(flow, np.column_stack([wave, np.full(cells, 3.0)]).ravel(), 10, 2)


def plate(side: int) -> Problem:
    def flow(y: Any, t: Any, xp: Any) -> Any:
        u = y.reshape(side, side)
        spread = _second_difference(u, xp) + _second_difference(u.T, xp).T
        return (side**2 * spread - u**4 + 1 + xp.sin(t) * wave[:, None] * wave).ravel()

    wave = np.cos(np.pi * (np.arange(side) + 0.5) / side)
    return Problem(flow, np.ones(side**2), 5, side)


def pendulums(count: int) -> Problem:
    def flow(y: Any, t: Any, xp: Any) -> Any:
        angle, speed = y[:count], y[count:]
        return xp.concatenate([speed, _second_difference(angle, xp) - xp.sin(angle) - 0.1 * speed])

    return Problem(flow, np.random.default_rng(0).uniform(-1, 1, 2 * count), 50)


def dense(size: int) -> Problem:
    random = np.random.default_rng(0)
    mixing = random.normal(size=(size, size)) / size**0.5
    matrix = mixing - mixing.T - 0.1 * np.eye(size)
    return Problem(lambda x, t, xp: matrix @ x, random.normal(size=size), 20)


def network(size: int, width: int) -> Problem:
    random = np.random.default_rng(0)
    shapes = (width, size), (width, width), (size, width)
    first, second, third = (2 * random.normal(size=shape) / shape[1] ** 0.5 for shape in shapes)
    flow = lambda x, t, xp: third @ xp.tanh(second @ xp.tanh(first @ x + xp.sin(t))) / 2 - x
    return Problem(flow, random.normal(size=size), 20)


LARGE = {
    "rod, 30 cells": rod(30),
    "rod, 2000 cells": rod(2000),
    "Brusselator, 200 variables": brusselator(100),
    "plate, 30 × 30": plate(30),
    "10 pendulums": pendulums(10),
    "500 pendulums": pendulums(500),
    "dense matrix, 300 variables": dense(300),
    "network, 4 variables and 64 neurons": network(4, 64),
    "network, 20 variables and 256 neurons": network(20, 256),
}
