"""What a trigger is: the rule that says how long a velocity may be held.

Along the held velocity v, with tau = t - t_k, write g(tau) for the gradient at x_k + v tau, and V = |g|²/2.
The first phase, "approach", makes V fall; the second, "hold", keeps V <= epsilon.
"""

import importlib
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sthybrid.base.settings import TRIGGERS
from sthybrid.numerics.precision import Array, Real
from sthybrid.tracking.breaks import BLUR
from sthybrid.tracking.newton import norm
from sthybrid.tracking.objective import Objective

TIE = 1e-6  # a |g| this close to sqrt(2 epsilon), relatively, may have been aimed at it


class Numbers(NamedTuple):
    """Every number of a run but the start. What is neither given nor needed is 0."""

    alpha: Real
    epsilon: Real
    period: Real
    lag: Real
    t0: Real
    t_end: Real
    C_xx: Real
    C_xt: Real
    C_xxx: Real
    C_xxt: Real
    C_xtt: Real
    radii: np.ndarray  # max_error for each variable, or empty
    p: np.ndarray  # the parameters, flat

    @classmethod
    def of(cls, vector: Array, trigger: "Trigger") -> "Numbers":
        """From one vector that holds the fields in order, which is how compiled code receives them."""
        count = len(SCALARS)
        end = len(SCALARS) + trigger.radii
        return cls._make([*(vector[k] for k in range(count)), vector[count:end], vector[end:]])


SCALARS = Numbers._fields[:-2]


class Envelope(NamedTuple):
    """What is known of g at a sample: all that a bound on V may use. Fields are NumPy or JAX arrays."""

    s: Real  # |g(0)|
    a: Real  # a bound on |g'|, where the trigger uses one
    b: Real  # a bound on |g''|
    e: Real  # a bound on |g'(0) + alpha g(0)|, which is 0 without a lag
    reach: Real  # a and b hold for tau <= reach, so no step is longer
    alpha: Real
    epsilon: Real
    ceiling: Real = 0.0  # if positive, the step may cross a kink, and all that is claimed is |g| <= ceiling
    until: Real = np.inf  # the break at which the reach ends, if it does
    error: Real = 0.0  # at the sample, in units of max_error, if the trigger bounds that in place of V

    def time_after(self, t: Real, step: Real) -> Real:
        """t + min(step, reach). That sum is rounded, so where a break ends it, it is put on the break."""
        time = t + jnp.minimum(step, self.reach)
        lands = (step >= self.reach) & (self.until < np.inf)
        return time + jax.lax.stop_gradient(jnp.where(lands, self.until - time, 0.0))

    @property
    def radius(self) -> Real:
        """The size of g at which V = epsilon."""
        return (2 * self.epsilon) ** 0.5


@dataclass(frozen=True)
class Trigger:
    """The base of all triggers. `lagged` says that the mixed derivative is a backward difference.

    `bound`, `rate`, `due` and `decrease` are plain arithmetic, so that NumPy can evaluate them too.
    """

    name: str  # its key in settings.TRIGGERS
    lagged: bool = False
    radii: int = 0  # the number of variables if the run has a max_error

    promises: ClassVar[bool] = True  # whether it bounds V or the error
    bounds_error: ClassVar[bool] = False
    bounds_rate: ClassVar[bool] = False  # whether it has a `rate`
    # Whether its steps follow from b, which gives them a dwell time to check.
    bounds_bend: ClassVar[bool] = True
    predicts: ClassVar[bool] = True  # whether it has a `step`
    corrects: ClassVar[bool] = False  # whether x takes a Newton step at each sample after the first
    moves: ClassVar[bool] = True  # whether x moves between samples

    @property
    def bounds_V(self) -> bool:
        """Whether it has a `bound`."""
        return self.promises and not self.bounds_error

    @property
    def constants(self) -> tuple[str, ...]:
        """Those that must be asserted or derived. m turns a max_error into an epsilon."""
        constants = TRIGGERS[self.name].constants
        if self.bounds_V and self.radii > 0:
            return (*constants, "m")
        return constants

    def course(
        self, objective: Objective, x: Array, v: Array, t: Array, s: Array, numbers: Numbers
    ) -> tuple[Array, Envelope]:
        """The velocity to hold in place of Newton's v, and the envelope along it."""
        return v, self.envelope(objective, x, v, t, s, numbers)

    def envelope(
        self, objective: Objective, x: Array, v: Array, t: Real, s: Real, numbers: Numbers
    ) -> Envelope:
        """The envelope at the sample (x, t), with the paper's a_k and b_k. Runs inside the compiled loop.

        A trigger that bounds g'' in another way overrides this, and may call `step` to try a segment.
        """
        speed = norm(v)
        a = numbers.C_xx * speed + numbers.C_xt
        b = (numbers.C_xxx * jnp.sum(jnp.abs(v)) + 2 * numbers.C_xxt) * speed + numbers.C_xtt
        e = numbers.C_xtt * (t - (t - numbers.lag)) / 2
        return Envelope(s, a, b, e, jnp.inf, numbers.alpha, numbers.epsilon)

    def approaching(self, envelope: Envelope) -> Real:
        """Whether the sample belongs to the first phase, as it does when V = epsilon to rounding."""
        return envelope.s >= envelope.radius * (1 - 1e-12)

    def bound(self, envelope: Envelope, tau: Real) -> Real:
        """The bound on V at t_k + tau."""
        raise NotImplementedError

    def rate(self, envelope: Envelope, tau: Real) -> Real:
        """The bound on V' at t_k + tau."""
        raise NotImplementedError

    def due(self, envelope: Envelope, tau: Real, phase: int) -> Real:
        """The guard of phase 1 or 2: whether the next sample is due at t_k + tau."""
        raise NotImplementedError

    def step(self, envelope: Envelope) -> Real:
        """In closed form, the first tau at which the sample's own guard holds, whatever `reach` is."""
        raise NotImplementedError

    def next_time(self, envelope: Envelope, t: Real, numbers: Numbers) -> Real:
        """t_{k+1}, which is infinite if no sample is ever needed again."""
        return envelope.time_after(t, self.step(envelope))

    def decrease(self, envelope: Envelope, tau: Real) -> Real:
        """How much V is promised to have fallen by t_k + tau in the first phase, or None."""
        return None

    def kink(self, envelope: Envelope) -> Real:
        """The tau at which `bound` has a corner, or None."""
        return None


def horizon(t: Real, numbers: Numbers) -> Real:
    """How far ahead of t a step may have to reach. A stepper may have no t_end, or may go on after it."""
    left = numbers.t_end - t
    left = jnp.where(jnp.isfinite(left) & (left > 0), left, jnp.maximum(t - numbers.t0, 10 / numbers.alpha))
    return left * (1 + 1e-9) + 2 * BLUR * jnp.abs(t)


def anchored(objective: Objective, reach: Real, t: Real, last: Real, p: Array) -> Real:
    """`reach`, differentiated as a length counted from the break `last`, if that is after t."""
    if objective.breaks is None:
        return reach
    since = jnp.where(last > t, objective.breaks.moving(last, p) - t, 0.0)
    return reach + (since - jax.lax.stop_gradient(since))


def trigger_named(name: str, lagged: bool = False, radii: int = 0) -> Trigger:
    """The trigger of this name. Its module is imported only now, since some bring interval arithmetic."""
    entry = TRIGGERS[name]
    home = entry.within if radii and entry.within else entry.home
    module, _, attribute = home.partition(".")
    kind = getattr(importlib.import_module(f"sthybrid.tracking.triggers.{module}"), attribute)
    return kind(name, lagged, radii)
