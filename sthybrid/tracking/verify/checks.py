"""The findings of a verification."""

from dataclasses import dataclass

CLAIMS = {
    "bound": "V <= its bound",
    "rate": "V' <= its bound",
    "decrease": "V falls as promised in the first phase",
    "kept": "V <= epsilon once reached",
    "dwell": "step >= minimum dwell time",
    "distance": "|x - x*| <= sqrt(2 epsilon)/m once V <= epsilon",
    "ceiling": "the error stays under its ceiling in the first phase",
    "error": "|x - x*| <= max_error once reached",
    "feasible": "each inequality holds, within its slack",
    "residual": "each equality holds to sqrt(2 epsilon) once V <= epsilon",
    "ideal": "sqrt(2V) falls as exp(-alpha t) on the ideal flow",
}


@dataclass(frozen=True)
class Check:
    """One inequality, checked numerically. `margin` is its larger side less its smaller, at the worst point.

    That point is at time `t`, in `interval` k. The check holds unless margin < -tolerance there.
    """

    name: str
    holds: bool
    margin: float
    tolerance: float
    t: float
    interval: int | None  # None on the ideal flow

    @property
    def claim(self) -> str:
        return CLAIMS[self.name]


@dataclass(frozen=True)
class Exceeded:
    """A constant proved wrong: at (x, t), in `interval` k, the derivative has the size `observed`."""

    name: str
    asserted: float
    observed: float
    t: float
    x: tuple[float, ...]
    interval: int


def worse(old: Check | None, new: Check) -> Check:
    """Of two findings of one check, a failure before a success, and then the smaller margin."""
    if old is None:
        return new
    is_worse = (new.holds, new.margin) < (old.holds, old.margin)  # any failure is worse than any success
    return new if is_worse else old
