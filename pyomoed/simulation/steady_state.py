"""Finding the steady state that a model settles into, by pseudo-transient continuation (Kelley and Keyes, 1998).

Newton's method alone may land on any steady state, such as washout. So the model is first run towards its own, from
the block's initial values, by implicit Euler steps of length h:

    (x - x_previous) / h = f(x, z),    0 = g(x, z).

Here x are the states that must come to rest, f their rates, z the other unknowns and g the other equations. A step
that fails, or changes a state by more than half, is repeated with h / 4. After a small change h grows, without bound.
Once nothing moves, one solve with the `inertia` 1 / h = 0 gives the steady state itself, with exact sensitivities.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError, listing
from pyomoed.model.dae import Dae
from pyomoed.model.initial import InitialSystem
from pyomoed.simulation.implicit_function import NEAR_ZERO, ForwardPass, ImplicitFunction
from pyomoed.simulation.root_finding import RootFinder

# The model's time scale is unknown, so the steps range widely. Beyond these limits the search gives up.
_SHORTEST_STEP, _FIRST_STEP, _LONGEST_STEP = 1e-14, 1e-9, 1e25
_MOST_STEPS, _RUNAWAY = 2000, 1e100  # the second is the size of a state that grows without bound
_NEWTON_STEP = 1e-10  # well below _AT_REST, so that Newton's error is not taken for movement
_SINGULAR = 1e-12  # a singular value of the equilibrated Jacobian that rounding error could explain
# The limits below are on a state's change, relative to its value plus this share of its typical size.
_CHANGE_FLOOR = 1e-4
_LARGEST_CHANGE = 0.5  # a larger step could leave the trajectory, and reach another steady state
_NEARBY = 0.3  # further from a guess, Newton's method may have found another steady state
_AT_REST = 1e-7  # below this, a solve without inertia is tried
_CONFIRMED = 1e-5  # if that solve moves further, the states were only slow and not yet at rest


class SteadyStateFinder(RootFinder):
    """Solves the `equations` of a steady start. `mask` is that of their given values."""

    def __init__(self, dae: Dae, equations: InitialSystem, mask: np.ndarray) -> None:
        inputs, names, unknowns, residuals, _, resting = equations
        assert resting is not None
        inertia, previous = ca.SX.sym("inertia"), ca.SX.sym("previous", len(names))
        drag = ca.vertcat(ca.SX(len(names) - len(resting), 1), (inertia * (unknowns - previous))[resting])
        function = ImplicitFunction(
            inputs,
            mask,
            unknowns,
            passive=ca.vertcat(inertia, previous),
            unknown=unknowns,
            residual=residuals - drag,
            tolerance=_NEWTON_STEP,
        )
        super().__init__(function, dae, names, "The steady-state equations")
        self._resting = resting

    def solve(
        self, jets: np.ndarray, passive: np.ndarray | None = None, guess: np.ndarray | None = None
    ) -> ForwardPass:
        """The steady state for one row of jets. `guess` is the steady state of a nearby problem."""
        if guess is not None:
            found = self._step(jets, guess, 0.0)
            if self._accepted(found)[0] and self._change(found, guess).max() < _NEARBY:
                return found
        current, step = self.guess, _FIRST_STEP
        change = np.zeros(len(self._resting))
        for _ in range(_MOST_STEPS):
            found = self._step(jets, current, 1 / step)
            accepted = self._accepted(found)[0]
            change = self._change(found, current) if accepted else change
            if not accepted or (change.max() > _LARGEST_CHANGE and step > _FIRST_STEP):
                step /= 4
                if step < _SHORTEST_STEP:
                    break
                continue
            current = found.solution[0, 0]
            step *= 10 if change.max() < 0.02 else 2 if change.max() < 0.2 else 1
            if change.max() < _AT_REST:
                final = self._step(jets, current, 0.0)
                if self._accepted(final)[0] and self._change(final, current).max() < _CONFIRMED:
                    if self.function.directions and not self._is_isolated(final):
                        break
                    return final
            if step > _LONGEST_STEP or np.abs(current).max() > _RUNAWAY:
                break
        cause = "it is not unique, as when a total is conserved"
        if moving := [self._names[self._resting[i]] for i in np.flatnonzero(change > _AT_REST)]:
            cause = f"{listing(moving)} does not come to rest"
        raise SimulationError(
            f"No steady state was found from the block's initial values: {cause}. "
            "Give a state that need not be at rest, such as a batch volume, in Experiment(initial=...)."
        )

    def _is_isolated(self, found: ForwardPass) -> bool:
        """Whether the Jacobian is regular.

        On a line of steady states, as of two identical species, the sensitivities would be rounding noise.
        """
        point = found.solution[0, 0]
        matrix = self._linearised(point, np.concatenate([found.jets[0, 0], found.passive[0]]))[1].full()
        matrix *= np.abs(point) + NEAR_ZERO * self._scale
        for axis in (1, 0):
            matrix /= np.abs(matrix).max(axis=axis, keepdims=True) + 1e-300
        return bool(np.linalg.svd(matrix, compute_uv=False)[-1] > _SINGULAR)

    def _step(self, jets: np.ndarray, start: np.ndarray, inertia: float) -> ForwardPass:
        return self._newton(jets, np.append(inertia, start)[None], start[None])

    def _change(self, found: ForwardPass, start: np.ndarray) -> np.ndarray:
        """The relative change of each state that must come to rest."""
        return (np.abs(found.solution[0, 0] - start) / (np.abs(start) + _CHANGE_FLOOR * self._scale))[
            self._resting
        ]
