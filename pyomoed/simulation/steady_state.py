"""The steady state that a model settles into from its initial values, with exact derivatives.

Newton's method alone may land on any steady state, such as washout or an unstable one. So the model is first run
until it is almost at rest. Newton's method then solves f(x) = 0, and its solution is taken if it is close by and
stable: no eigenvalue of the Jacobian J = df/dx has a positive real part. A species that is absent, and stays so, is
left out of that test.

If totals are conserved, J has a rank r below the number of states, and the initial values x_0 decide among the
solutions. All that the model can change lies in the range of J, so the steady state solves

    f_i(x) = 0  for r independent rows i,    x - x_0 = J(x) v,

where v has r unknown entries, in independent columns. This holds the totals without naming them, also where their
weights depend on parameters, such as yields and volumes. Where the end depends on the path instead, as the last
susceptibles of an epidemic do, its values are known but not their derivatives.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from pyomoed.errors import SimulationError, listing
from pyomoed.model.dae import AS_WRITTEN, GUARDED, Dae
from pyomoed.model.initial import InitialSystem
from pyomoed.model.symbols import column
from pyomoed.simulation.events.conditions import Conditions, margins
from pyomoed.simulation.implicit_function import NEAR_ZERO, ForwardPass, ImplicitFunction, jacobian, tangent
from pyomoed.simulation.root_finding import RootFinder
from pyomoed.simulation.small_states import state_jacobian
from pyomoed.simulation.start_finder import Start, StartFinder
from pyomoed.simulation.stepping.settling import FLOOR, Moment, Settling, refusal

_SINGULAR = 1e-13  # a singular value of the scaled Jacobian that rounding error could explain
_CANCELLED = 1e-9  # a sum this small against its terms is 0
_TOTAL_ERROR = 1e-6  # the same for the change of a total, whose weights come from a decomposition
_VANISHED = 1e-14  # the share of its size that Newton's method leaves of a state which goes to 0
_OVERSHOT = 1e-7  # the same for what the run leaves of a tank that drains
# How far Newton's method may move a state, relative to its value and a small share of its size: from where the run has
# come to rest, from values that the block gives for a derivative fixed at 0, and from the solution of a nearby problem.
_CONFIRMED, _INTENDED, _NEARBY = 1e-4, 1e-2, 0.3
_AROUND = 100  # times as far, a root still says whether a small oscillation around it is damped
_UNDAMPED = "the model oscillates without damping"


class _Totals(NamedTuple):
    """The independent rows and columns of a singular Jacobian, by their places among the resting states."""

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    are_linear: bool  # whether the same totals hold on the whole way from the initial values
    absent: tuple[int, ...]  # the states that were 0 on the whole way, each of which is a total of its own


def _is_regular(function: ImplicitFunction) -> bool:
    """Whether the pattern of its equations allows a regular Jacobian."""
    return bool(ca.sprank(ca.jacobian_sparsity(function.residual, function.unknown)) == function.size)


class SteadyStateFinder(StartFinder):
    """Solves the `equations` of a steady start. The run begins at the solution of the equations `origin`.

    Without an origin, the block itself has fixed the derivatives at 0, and the run begins at its values. Any root
    within the bounds will then do, if those values are close to it or if the run finds none.
    """

    def __init__(
        self, dae: Dae, equations: InitialSystem, origin: InitialSystem | None, mask: np.ndarray
    ) -> None:
        super().__init__(dae, equations, mask)
        assert equations.resting is not None
        self._resting, self._origin = (
            equations.resting,
            None if origin is None else StartFinder(dae, origin, mask),
        )
        self._count = len(equations.names)
        self._with_totals: dict[_Totals, tuple[RootFinder, ca.Function]] = {}
        # What the last run to rest depended on, and where it ended.
        self._last_run: tuple[bytes, Moment] | None = None

    @cached_property
    def _settling(self) -> Settling:
        return Settling(self.dae, self.equations)

    def _moving_roots(self) -> np.ndarray:
        own = super()._moving_roots()
        if self._origin is None:
            return own
        # The states at which the run begins set the conserved totals.
        return np.asarray(own | self._origin.solution_mask[: len(self.dae.states)].any(axis=0))

    def solve(self, jets: np.ndarray, near: Start | None = None) -> Start:
        if near is not None and near.moment is not None:
            guess = near.found.solution[0, 0]
            found = near.roots.newton(jets, near.found.passive, guess[None])
            moment = near.moment.with_given(jets[0, 0])._replace(unknowns=guess[: self._count])
            if near.roots.accepted(found)[0] and self._holds(found, moment, _NEARBY) is None:
                return Start(found, near.roots, moment)
        if self._origin is not None:
            return self._settled(jets, self._origin.solve(jets).found)
        is_warm = near is not None and near.roots is self._roots
        guess = near.found.solution[0, 0] if near is not None and is_warm else self._roots.guess
        found = self._roots.newton(jets, self._as_written[None], guess[None])
        change = np.abs(found.solution[0, 0] - guess)[self._resting]
        if (
            self._roots.accepted(found)[0]
            and (change <= (_NEARBY if is_warm else _INTENDED) * np.abs(guess[self._resting])).all()
        ):
            return Start(found, self._roots)
        try:
            return self._settled(jets, None)
        except SimulationError:
            return super().solve(jets)

    def _settled(self, jets: np.ndarray, origin: ForwardPass | None) -> Start:
        first = self._roots.guess if origin is None else origin.output[0, 0]
        cause = "the model comes to rest nowhere"
        key = np.append(jets[0, 0, self._settling.reads], first[: self._count]).tobytes()
        for moment in self._moments(key, jets[0, 0], first):
            run = key, moment
            solved = self._root_near(jets, moment, origin)
            if solved is None and (snapped := self._without_vanished(moment)) is not None:
                solved = self._root_near(jets, moment := snapped, origin)
            if solved is None:
                continue
            start, totals = solved
            if (fault := self._holds(start.found, moment, _CONFIRMED)) is None and self._rests(
                start.found, moment, totals
            ):
                if outside := start.roots.outside_bounds(start.found):
                    raise refusal(
                        f"the model comes to rest with {listing(outside)} outside its bounds in the block."
                    )
                if self.mask.shape[1] and self._rank(self._totals_at(start.found, moment)) < self._rank(
                    totals
                ):
                    raise SimulationError(
                        "The model nears its steady state more slowly than any exponential, so that state has no "
                        "sensitivities. Give its values in Experiment(initial=...)."
                    )
                self._last_run = run
                return start
            if (cause := fault or cause) == _UNDAMPED:
                break
        raise refusal(f"{cause}.")

    def _moments(self, key: bytes, given: np.ndarray, first: np.ndarray) -> Iterator[Moment]:
        """Experiments often begin from the same steady state, so the end of the last run is tried if it is theirs."""
        if self._last_run is not None and self._last_run[0] == key:
            yield self._last_run[1].with_given(given)
        yield from self._settling.moments(given, first)

    def _root_near(
        self, jets: np.ndarray, moment: Moment, origin: ForwardPass | None
    ) -> tuple[Start, _Totals | None] | None:
        """The root that Newton's method finds from a moment, if any, and the totals that it holds."""
        if (totals := self._totals(moment)) is None:
            start = self._solved(jets, moment, None, origin)
            if not start.roots.has_converged(start.found)[0]:
                return None
            # A line of steady states has a singular Jacobian only on the line itself.
            if (totals := self._totals_at(start.found, moment)) is None:
                return start, None
        if totals not in self._with_totals:
            self._with_totals[totals] = self._conserving(totals)
        if not _is_regular(self._with_totals[totals][0].function):
            return None  # a state drifts with another that is constant, so no total holds it
        start = self._solved(jets, moment, totals, origin)
        return (start, totals) if start.roots.has_converged(start.found)[0] else None

    def _without_vanished(self, moment: Moment) -> Moment | None:
        """The moment with its vanished states at 0, if it has any. Newton's method cannot reach a multiple root there."""
        unknowns, states = moment.unknowns.copy(), moment.unknowns[self._resting]
        if not (vanished := (np.abs(states) < _VANISHED * moment.sizes) & (states != 0)).any():
            return None
        unknowns[np.array(self._resting)[vanished]] = 0
        return moment._replace(unknowns=unknowns, point=self._settling.point(unknowns, moment.point))

    def _totals_at(self, found: ForwardPass, moment: Moment) -> _Totals | None:
        root = found.output[0, 0]
        return self._totals(moment._replace(unknowns=root, point=self._settling.point(root, moment.point)))

    def _rank(self, totals: _Totals | None) -> int:
        return len(self._resting if totals is None else totals.rows)

    def _holds(self, found: ForwardPass, moment: Moment, reach: float) -> str | None:
        """None if a root is close to the moment, stable and on the same sides. Otherwise the fault, which may be empty.

        A state that has vanished is set to exactly 0 in `found`, so that it cannot grow again.
        """
        resting, dynamics = self._resting, self._settling.dynamics
        before, root = moment.unknowns[resting], found.output[0, 0, resting]
        allowed = reach * (np.abs(before) + FLOOR * moment.sizes) + moment.ripple
        if (distance := (np.abs(root - before) / allowed).max()) > _AROUND:
            return ""
        vanished = (np.abs(root) < _VANISHED * moment.sizes) & (
            (np.abs(root) < 0.1 * np.abs(before)) | (root * before <= 0)
        )
        if self.dae.bases.numel():  # the base of a root runs out in finite time, and ends within its margin
            vanished |= (root < 0) & (root > -_OVERSHOT * moment.sizes) & (root == before)
        gone = np.array(resting)[vanished]
        scaled = np.abs(found.output[0][:, resting]) / moment.sizes
        is_real = scaled[:, vanished] > _VANISHED * np.append(1.0, scaled[1:].max(axis=1))[:, None]
        is_real[0] = False
        found.output[0][:, gone] *= is_real
        found.solution[0][:, gone] *= is_real
        point = self._settling.point(found.output[0, 0], moment.point)
        if dynamics.conditions:
            conditions, vector = Conditions.of(dynamics), point[dynamics.variables.stop :]
            floors = np.append(NEAR_ZERO * moment.sizes, np.zeros(len(dynamics.dae.algebraics)))
            gaps, _, noise, _ = conditions.read(
                point[:1], point[None, dynamics.variables], vector, moment.widths, floors
            )
            if (margins(gaps, vector[dynamics.sides], conditions.layers(moment.widths)) < -noise).any():
                return ""
        earlier = moment.trace[:, 1 : 1 + len(resting)]
        present = np.flatnonzero(~vanished | earlier.any(axis=0))
        matrix = state_jacobian(dynamics, point, moment.widths, present)
        values = np.linalg.eigvals(matrix)
        rounding = _CANCELLED * np.abs(values) + 10 * _SINGULAR * np.abs(values).max(initial=0.0)
        undamped = (np.abs(values.real) <= rounding) & (
            np.abs(values.imag) > _TOTAL_ERROR * np.abs(values).max(initial=0.0)
        )
        if undamped.any() and (np.abs(earlier[0] - root) > _CANCELLED * moment.sizes).any():
            return _UNDAMPED
        if distance > 1:
            return ""
        if (values.real > rounding).any():
            return (
                "the model rests on an unstable steady state, or keeps moving from one such state to another"
            )
        return None

    def _totals(self, moment: Moment) -> _Totals | None:
        """None if the Jacobian is regular."""
        from scipy.linalg import qr

        dynamics, states = self._settling.dynamics, np.arange(len(self._resting))
        columns = np.abs(moment.unknowns[self._resting]) + NEAR_ZERO * moment.sizes
        matrix = state_jacobian(dynamics, moment.point, moment.widths, states) * columns
        rows = np.abs(matrix).max(axis=1)
        values = np.linalg.svd(matrix := matrix / np.where(rows > 0, rows, 1)[:, None], compute_uv=False)
        if (values > _SINGULAR * len(values)).all():
            return None
        parts = np.split(moment.trace, [1, 1 + len(states), dynamics.variables.stop], axis=1)
        rates = np.array(
            [dynamics.equations(*point, moment.widths, GUARDED)[0].full().ravel() for point in zip(*parts)]
        )
        rates /= np.where(rows > 0, rows, np.abs(rates).max(axis=0) + 1e-300)
        present = parts[1].any(axis=0) | rates.any(axis=0)
        left, values, _ = np.linalg.svd(matrix := matrix * np.outer(present, present))
        rank = int((values > _SINGULAR * len(values)).sum())
        # A total must not change at any earlier point, unless the model was already there.
        laws = left[:, rank:]
        terms = np.abs(rates) @ (np.abs(laws) + _CANCELLED) + NEAR_ZERO
        is_there = (np.abs(parts[1] - moment.unknowns[self._resting]) <= _CANCELLED * columns).all(axis=1)
        are_linear = bool((is_there | (np.abs(rates @ laws) <= _TOTAL_ERROR * terms).all(axis=1)).all())
        are_linear &= not moment.has_jumped
        own = (tuple(sorted(qr(m, pivoting=True, mode="r")[1][:rank].tolist())) for m in (matrix.T, matrix))
        return _Totals(next(own), next(own), are_linear, tuple(np.flatnonzero(~present).tolist()))

    def _solved(
        self, jets: np.ndarray, moment: Moment, totals: _Totals | None, origin: ForwardPass | None
    ) -> Start:
        """Newton's method from a moment, with its sides held."""
        dynamics, sides = self._settling.dynamics, np.full(len(self.dae.switches), float(AS_WRITTEN))
        held = moment.point[dynamics.variables.stop :][dynamics.sides]
        sides[dynamics.located] = held[: len(dynamics.located)]
        roots, guess, passive = (
            self._roots,
            moment.unknowns,
            np.concatenate([[GUARDED], moment.widths, sides]),
        )
        if totals is not None:
            roots, resting = self._with_totals[totals][0], self._resting
            # The entries of v are scaled so that each moves its state by about its size.
            scales = np.abs(moment.unknowns) + NEAR_ZERO * np.array(
                [self.dae.size_hint(n) for n in self.equations.names]
            )
            scales[resting] = moment.sizes
            matrix = state_jacobian(dynamics, moment.point, moment.widths, np.arange(len(resting)))
            speed = np.abs(matrix * moment.sizes / moment.sizes[:, None]).max() or 1.0
            anchor = (self._roots.guess if totals.are_linear else moment.unknowns)[resting]
            passive = np.concatenate([passive, scales / speed, anchor])
            implicit = origin.solution[0, 0] if origin is not None and totals.are_linear else []
            guess = np.concatenate(
                [guess, np.ones(self._count - len(resting) + len(totals.columns)), implicit]
            )
        keeps = totals is None or totals.are_linear
        return Start(roots.newton(jets, passive[None], guess[None]), roots, moment if keeps else None)

    def _conserving(self, totals: _Totals) -> tuple[RootFinder, ca.Function]:
        """The equations that hold the totals, and a function that gives the jet of the rates which they leave out."""
        equations, resting, count = self.equations, self._resting, self._count
        others = count - len(resting)
        free = [i for i in range(count) if i not in resting] + [resting[i] for i in totals.columns]
        steps, scales, anchor = (
            ca.SX.sym("v", len(free)),
            ca.SX.sym("scale", count),
            ca.SX.sym("anchor", len(resting)),
        )
        direction, first = ca.SX.zeros(count), anchor
        for step, place in zip(ca.vertsplit(steps), free):
            # The 1 is taken off so that Newton's relative steps mean something.
            direction[place] = (step - 1) * scales[place]
        unknowns, names, extra = [equations.unknowns, steps], [f"the total {i}" for i in range(len(free))], []
        if self._origin is not None and totals.are_linear:
            origin = self._origin.equations
            unknowns.append(copies := ca.SX.sym("origin", len(origin.names)))
            names += [f"the first {name}" for name in origin.names]
            parts = [origin.solution[resting], origin.residuals]
            first, *extra = ca.substitute(parts, [origin.unknowns], [copies]) if origin.names else parts
        moved = tangent(equations.residuals, equations.unknowns, direction)
        for place in totals.absent:
            moved[others + place] = 0
        kept = [*range(others), *(others + i for i in totals.rows)]
        rows = [
            *(equations.residuals[i] for i in kept),
            moved - ca.vertcat(ca.SX(others, 1), equations.unknowns[resting] - first),
            *extra,
        ]
        whole = equations._replace(
            names=[*equations.names, *names], unknowns=column(unknowns), residuals=column(rows)
        )
        roots = self._finder(whole, "The steady-state equations", scales, anchor)
        function, rates = (
            roots.function,
            column(equations.residuals[i] for i in range(count) if i not in kept),
        )
        symbols, tangents = (
            ca.vertcat(function.inputs, function.unknown),
            ca.vertcat(function.tangents, function.unknown_tangents),
        )
        floors = ca.SX.sym("floor", function.size, 1 + function.directions)
        sizes = ca.fabs(ca.horzcat(symbols, tangents)) + ca.vertcat(ca.SX(*function.jet.shape), floors)
        terms = ca.mtimes(ca.fabs(jacobian(rates, symbols)), sizes)
        arguments = [function.jet, function.passive, function.unknown_jet, floors]
        return roots, ca.Function("left_out", arguments, [function.jet_of(rates), terms])

    def _rests(self, found: ForwardPass, moment: Moment, totals: _Totals | None) -> bool:
        """Whether the rates that the totals have replaced are 0 too. If their tangents are not, that is an error."""
        if totals is None:
            return True
        # A tangent that is 0 has the rounding error of a typical one.
        given, floors = np.abs(found.jets[0]), np.zeros(found.solution.shape[:0:-1])
        shares = [
            given / np.where(given[0] > 0, given[0], np.inf),
            np.abs(found.solution[0][:, self._resting]) / moment.sizes,
        ]
        floors[self._resting] = NEAR_ZERO * np.outer(
            moment.sizes, np.append(1.0, np.hstack(shares)[1:].max(axis=1))
        )
        arguments = found.jets[0].T, found.passive[0], found.solution[0].T, floors
        rates, terms = (matrix.full() for matrix in self._with_totals[totals][1](*arguments))
        if (np.abs(rates[:, 0]) > 10 * _SINGULAR * terms[:, 0]).any():
            return False
        if self.mask.shape[1] and (
            not totals.are_linear or (np.abs(rates) > _TOTAL_ERROR * terms)[:, 1:].any()
        ):
            raise SimulationError(
                "The steady state is not unique, and no conserved total says which one the model reaches at other "
                "parameter values. So it has no sensitivities. Give one of the states concerned in "
                "Experiment(initial=...), or make the time of settling a part of the experiment."
            )
        return True
