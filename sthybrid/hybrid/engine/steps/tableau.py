"""The constants of Radau IIA (Hairer and Wanner, Solving Ordinary Differential Equations II, section IV.5).

A step is the polynomial whose slope equals the flow at STAGES points, of which the last is the end. Its
*bends* are its distances from the chord at the other stages. Splitting off the chord makes a clock exact.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre

from sthybrid.core.pieces import NODES
from sthybrid.numerics.polynomials import nodes

STAGES = NODES - 1  # so that the step is a polynomial of the arc's own degree
PAIRS = STAGES // 2  # of complex eigenvalues
SHARES = np.append((1 + legendre.legroots([*[0] * (STAGES - 1), -1, 1]).real[:-1]) / 2, 1.0)


def _fitted(points: np.ndarray) -> np.ndarray:
    """The matrix from values at these points of [0, 1] to the coefficients of a Chebyshev series."""
    return np.linalg.inv(chebyshev.chebvander(2 * points - 1, len(points) - 1))


def _read(series: np.ndarray, points: np.ndarray) -> np.ndarray:
    return chebyshev.chebval(2 * points - 1, series).T


INTEGRALS = _read(chebyshev.chebint(_fitted(SHARES), lbnd=-1, scl=0.5), SHARES)  # of slopes, up to each stage
_OF_BENDS = _fitted(np.append(0.0, SHARES))[:, 1:-1]
BENDS_TO_NODES = _read(_OF_BENDS, nodes(NODES)[1:-1])


class DefectPoints(NamedTuple):
    """Shares of a step, with the matrices from its bends to its distance from the chord and that slope."""

    shares: np.ndarray
    to_values: np.ndarray
    to_slopes: np.ndarray

    @classmethod
    def at(cls, shares: np.ndarray) -> "DefectPoints":
        to_values = np.where(shares[:, None] > 0, _read(_OF_BENDS, shares), 0.0)  # the start is exact
        return cls(shares, to_values, _read(chebyshev.chebder(_OF_BENDS, scl=2), shares))


# The flow is compared with the slope at the start, which shows a fast transient that the step has passed
# over, and between stages, where a stiff variable is furthest from the polynomial.
PROBES = DefectPoints.at(np.append(0.0, (SHARES[[1, 3, 6]] + SHARES[[2, 4, 7]]) / 2))
# The first stage is four times as near to the start as two stages are to each other.
PROBE_WEIGHTS = np.array([0.25, 1, 1, 1])
# These lie close together, to measure the noise of the flow.
SAMPLES = DefectPoints.at(0.45 + 0.02 * np.arange(PAIRS + 4))


def _diagonalised() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One eigenvalue of each pair, and the real matrices to the right-hand sides and from the solutions."""
    values, vectors = np.linalg.eig(np.linalg.inv(INTEGRALS))
    upper = np.argsort(values.imag)[PAIRS:]
    there = values[upper, None] * np.linalg.inv(vectors)[upper]
    back = 2 * vectors[:, upper]
    parts = np.array([values[upper].real, values[upper].imag])
    return parts, np.vstack([there.real, there.imag]), np.hstack([back.real, -back.imag])


SHIFTS, TO_SYSTEMS, FROM_SYSTEMS = _diagonalised()
# Without stiffness, an error e in the slope between two stages moves the state by about h e over this.
LEAST_SHIFT = float(np.hypot(*SHIFTS).min())
