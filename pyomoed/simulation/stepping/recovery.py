"""What to change after a call of the integrator has failed, or the error that says why nothing helps.

Rough runs over the failing interval find the cause. In the order in which they are looked for:

- The logarithm of a state that follows a vanishing source can be far harder than the state itself. It gets its plain form.
- A transient at the start is over in less than the shortest step. The next calls begin with a tiny one.
- The tolerance asks for more than rounding or the step limit allows. Sizes, tolerance and limit are raised.
- A transformed state reaches 0. It gets its plain form.
- Otherwise the solution blows up, or leaves the range of its equations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomoed.errors import SimulationError
from pyomoed.simulation.dynamics import Dynamics
from pyomoed.simulation.small_states import state_jacobian
from pyomoed.simulation.stepping.sundials import CELLS, GRID, KNEE, Scaling, Settings, SundialsIntegrator
from pyomoed.simulation.typical_sizes import TypicalSizes

_ZOOMS = 4  # each narrows the place of a failure by the number of cells
# The settings of a run that only finds out whether, and how far, the model can be solved.
_ROUGH_TOLERANCE, _ROUGH_STEPS = 1e-5, 2000
# These are for a model that can be solved, but not within the first limits.
_RETRY_TOLERANCE, _RETRY_STEPS = 1e-8, 500_000
_FAST = (
    1e6  # times its size: a state that sets out to change by this much in the interval may be in a transient
)


class Stalled(SimulationError):
    """The solution goes no further than `time`, where its jet is `last`. `path` holds the jets at the shares reached."""

    time: float
    last: np.ndarray
    path: np.ndarray
    alarms: np.ndarray


class Failure(NamedTuple):
    """The interval (begin, length) within which a call has failed, with the jets at its beginning."""

    phase: np.ndarray
    first: np.ndarray
    interval: tuple[float, float]
    scaling: Scaling
    is_deepened: (
        bool  # whether sizes have been lowered for delicate variables, perhaps to below their rounding errors
    )

    @property
    def point(self) -> np.ndarray:
        return np.concatenate([self.interval[:1], self.first[0], self.phase[0]])

    def with_plain(self, states: np.ndarray) -> Failure:
        return self._replace(scaling=self.scaling._replace(transformed=self.scaling.transformed & ~states))


class Recovery:
    """Keeps what the failures of one stepper have taught.

    That is its `settings`, the `signed` states, which reach 0, and the `troublesome` ones, whose logarithms are slow.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        sundials: SundialsIntegrator,
        sizes: TypicalSizes,
        widths: np.ndarray,
        settings: Settings,
    ) -> None:
        self._dynamics, self._sundials, self._sizes, self._widths = dynamics, sundials, sizes, widths
        self._states = len(dynamics.dae.states)
        self.settings, self.signed = settings, np.zeros(self._states, dtype=bool)
        self.troublesome = np.zeros(self._states, dtype=bool)
        self._retried_at, self._is_relaxed = np.nan, False

    def __call__(self, failure: Failure, plain: np.ndarray, sunk: np.ndarray) -> Stalled | None:
        """Change what may have caused a failure, such as which states are `plain`. Returns an error if nothing is left.

        The `sunk` states are transformed, have become very small, and are not known to matter there.
        """
        was_slow = self._sundials.ran_out_of_steps
        if was_slow and sunk.any() and len(self._run(failure.with_plain(sunk), GRID[-1:], self.settings)):
            plain |= sunk
            self.troublesome |= sunk
            return None
        rough = self.settings._replace(tolerance=_ROUGH_TOLERANCE, steps=_ROUGH_STEPS, is_paced=False)
        path = self._run(failure, GRID, rough)
        if not (len(path) or rough.is_abrupt) and self._is_fast(failure):
            after = self._run(
                failure.with_plain(np.ones_like(plain)), GRID[:1], rough._replace(is_abrupt=True)
            )
            if len(after):
                self.settings = self.settings._replace(is_abrupt=True)
                plain |= self._low(failure, after)
                self._sizes.grow_to(after[0, 0])
                return None
        if len(path) == CELLS:
            return self._after_rough_success(failure, path, plain, was_slow)
        for _ in range(_ZOOMS):
            begin, length = failure.interval
            interval = begin + len(path) * length / CELLS, length / CELLS
            failure = failure._replace(first=path[-1] if len(path) else failure.first, interval=interval)
            if len(path := self._run(failure, GRID, rough)) == CELLS:
                break
        return self._at_the_place(failure, plain)

    def _run(self, failure: Failure, shares: np.ndarray, settings: Settings) -> np.ndarray:
        phase, first, interval, scaling, _ = failure
        return self._sundials(phase, first, interval, shares, self._widths, scaling, settings)[0]

    def _rates(self, failure: Failure, share: float = 0.0) -> np.ndarray:
        time = failure.interval[0] + share * failure.interval[1]
        return self._sundials.rates(time, failure.first, failure.phase, self._widths)

    def _slopes(self, failure: Failure) -> np.ndarray:
        return np.abs(state_jacobian(self._dynamics, failure.point, self._widths, np.arange(self._states)))

    def _low(self, failure: Failure, path: np.ndarray) -> np.ndarray:
        """The transformed states that come near their knees in these jets."""
        least = np.abs(path[:, 0] / failure.scaling.sizes).min(axis=0)[: self._states]
        return np.asarray(failure.scaling.transformed & (least < 100 * KNEE))

    def _is_fast(self, failure: Failure) -> bool:
        paces = [
            self._rates(failure) / failure.scaling.sizes[: self._states],
            self._slopes(failure).diagonal(),
        ]
        return bool(np.abs(paces).max() * failure.interval[1] > _FAST)

    def _after_rough_success(
        self, failure: Failure, path: np.ndarray, plain: np.ndarray, was_slow: bool
    ) -> Stalled | None:
        if self._sizes.grow_to(np.abs(path[:, 0]).max(axis=0)):
            return None
        (begin, length), low = failure.interval, self._low(failure, np.vstack([failure.first[None], path]))
        if low.any() and not was_slow and begin != self._retried_at:
            # A long step up a straight logarithm can fail at the knee. A new start has short steps.
            self._retried_at = begin
            return None
        if (was_slow or not low.any()) and not self._is_relaxed:
            # A state gets the rounding errors of its own terms, as far as those would move it.
            slopes = self._slopes(failure)
            terms = slopes @ np.abs(failure.first[0, : self._states])
            self._sizes.enlarge_small(terms / np.maximum(slopes.diagonal(), 1 / length))
            tolerance = max(self.settings.tolerance, _RETRY_TOLERANCE)
            steps = self.settings.steps if failure.is_deepened else _RETRY_STEPS
            self.settings, self._is_relaxed = self.settings._replace(tolerance=tolerance, steps=steps), True
            return None
        plain |= low
        return None if low.any() else self._stalled(failure)

    def _at_the_place(self, failure: Failure, plain: np.ndarray) -> Stalled | None:
        """Where even a rough run ends, the transformed state that falls fastest is taken to reach 0."""
        if not (low := self._low(failure, failure.first[None])).any():
            return self._stalled(failure)
        states, rates = (
            failure.first[0, : self._states],
            np.array([self._rates(failure, end) for end in (0, 1)]),
        )
        speed = np.nan_to_num(np.abs(rates).max(axis=0) / (np.abs(states) + 1e-200), nan=0.0)
        fastest = int(np.argmax(np.where(low, speed, -1)))
        plain[fastest] = True
        self.signed[fastest] |= rates[0, fastest] * states[fastest] < 0
        return None

    def _stalled(self, failure: Failure) -> Stalled:
        time, states, rates = failure.interval[0], failure.first[0, : self._states], self._rates(failure)
        speed = np.abs(rates) / (np.abs(states) + 1e-6 * self._sizes.variables[: self._states])
        worst = int(np.argmax(np.where(np.isnan(speed), np.inf, speed)))
        error = Stalled(
            f"The model cannot be integrated beyond t = {time:.5g}, where {self._dynamics.dae.states[worst]} is "
            f"{states[worst]:.4g} and changes by {rates[worst]:.4g} per unit of time. The solution blows up there, "
            "or leaves the range in which the equations are defined."
        )
        error.time, error.last = time, failure.first
        return error
