"""The simultaneous method: the fit as one sparse NLP in the states and the parameters.

    minimise S(x, p) over x and p, subject to c(x, p) = 0, the bounds and the user's constraints

S is the fit's objective, p the parameters, x the states at the collocation points, and c the collocation equations
(Tjoa and Biegler 1991). The measured states start on the data, so the model need not be simulated at the first guess.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomoed.errors import ExperimentError, SimulationError, SolverError
from pyomoed.estimation.objective.losses import HUBER_CORNER
from pyomoed.estimation.objective.objective import FitObjective, Linearisation
from pyomoed.estimation.objective.prediction import Predicted
from pyomoed.estimation.observations.observations import Observations
from pyomoed.simulation.collocation.collocation import Accuracy, Collocation
from pyomoed.simulation.collocation.trajectory import Mesh, Trajectory
from pyomoed.simulation.implicit_function import NEAR_ZERO
from pyomoed.simulation.system import System
from pyomoed.simulation.transcription.emission import Emitter
from pyomoed.simulation.transcription.transcription import MeshOptions, Transcription, set_size
from pyomoed.solvers import ipopt
from pyomoed.solvers.control import Deadline, Stopped
from pyomoed.solvers.pyomo_nlp import PyomoNlp

_GUESS_ELEMENTS = 200  # elements of the first guess in each phase
# The tolerance of that guess where the relative errors of a small state add up over many decades.
_DELICATE_TOLERANCE = 1e-5
CONFIRMED = 1e-4  # a mesh is fine enough if the results change by less than this share on a finer one
# If a simulation comes within this factor of the NLP's objective, it takes the place of a finer mesh.
_CLOSE = 2
_EXACT = 1e-6  # an objective per value that counts as 0, so that exact data do not fail a comparison by ratio
# With multipliers of zero, the first steps are Gauss-Newton steps.
_OPTIONS = {"max_iter": 500, "constr_mult_init_max": 0.0, "mumps_permuting_scaling": 0, "mumps_scaling": 0}
# A search that takes longer has left the start's sequence of crossings behind.
_ITERATIONS_WITH_CROSSINGS = 100


def _spans_decades(part: Observations, state: str) -> bool:
    """Whether straight lines through the data of a state, if there are any, would miss its small values."""
    values = part.frame.loc[part.frame["output"] == state, "value"].abs()
    return bool(values.empty or values.min() < NEAR_ZERO * values.max())


def _first_guess(
    system: System, arguments: np.ndarray, part: Observations, order: int
) -> tuple[Trajectory, bool]:
    """A first guess of the states: measured ones follow their data, and the others are simulated if possible.

    Also returns whether the NLP needs the guess's mesh, since an even one would miss something.
    """
    dae, collocation = system.dae, Collocation(system, Accuracy(1e-2, order))
    initial_state = system.initial_state(arguments)
    if not dae.states or system.dynamics.conditions:  # only a simulation can say where the crossings are
        return collocation.solve(arguments), bool(dae.states)
    ends, solved = initial_state.phases[:, 0, :2], None
    with contextlib.suppress(SimulationError):
        found = collocation.solve(arguments)
        typical = max(np.abs(initial_state.variables).max(), part.frame["value"].abs().max())
        solved = found if np.abs(found.nodes()[:, 0]).max() <= 1e3 * typical else None
    if solved is not None and any(
        _spans_decades(part, dae.states[i]) for i in np.flatnonzero(solved.delicate)
    ):
        return Collocation(system, Accuracy(_DELICATE_TOLERANCE, order)).solve(arguments), True
    adapted = solved is not None and system.needs_scouting
    even = np.linspace(0, 1, _GUESS_ELEMENTS + 1)
    edges = [np.union1d(even, own) for own in solved.meshes] if solved and adapted else [even] * len(ends)
    mesh, nodes = Mesh(edges, collocation.widths), np.array([0.0, *ca.collocation_points(order, "radau")])
    shares = mesh.passive[:, :1] + np.diff(mesh.passive[:, :2]) * nodes
    times = (ends[mesh.phase_of, :1] + np.diff(ends)[mesh.phase_of] * shares).ravel()
    guess = np.tile(initial_state.variables, (len(times), 1))
    if solved is not None:
        points = solved.at(system.constant_times(times), mesh.phase_of.repeat(len(nodes))).points
        guess = points[:, 0, system.dynamics.variables]
    for i, name in enumerate([*dae.states, *dae.algebraics]):
        if name in part.outputs:
            data = part.frame[part.frame["output"] == name].groupby("time")["value"].mean()
            if data.index[0] > ends[0, 0]:
                data = data.reindex([ends[0, 0], *data.index], fill_value=guess[0, i])
            bounds = dae.bounds_of(name)
            guess[:, i] = np.clip(np.interp(times, data.index, data), *bounds)
    guess = guess.reshape(-1, order + 1, guess.shape[1])
    coefficients = np.hstack([guess[:, 0, : len(dae.states)], guess[:, 1:].reshape(len(guess), -1)])
    trajectory = Trajectory(
        system, initial_state, collocation.widths, collocation.element, mesh, coefficients[:, None]
    )
    trajectory.meshes = solved.meshes if solved and adapted else trajectory.meshes
    return trajectory, adapted


class EstimationNlp:
    """The fit as a Pyomo model, `model`, with a block for each dataset. Its weights are those of `target`."""

    def __init__(
        self,
        objective: FitObjective,
        elements: int | None,
        order: int = 3,
        scheme: str = "radau",
        start: np.ndarray | None = None,
    ) -> None:
        if objective.is_static:
            raise ExperimentError(
                "A static model has no states to discretise. Fit it with the default method."
            )
        if objective.frame["censored"].any():
            raise ExperimentError(
                "Pyomo has no normal distribution function for censored values. Use the default method."
            )
        self._objective, unknowns = objective, objective.unknowns
        start = unknowns.start if start is None else start
        self.target = objective.first_target()
        self.model = m = pyo.ConcreteModel(name="estimation")
        m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
        m.parameter = pyo.Var(unknowns.names)
        self.variables = list(m.parameter.values())
        for data, value, lower, upper, positive in zip(
            self.variables, start, unknowns.lower, unknowns.upper, unknowns.logarithmic
        ):
            data.bounds = max(lower, 0.0) if positive else float(lower), float(upper)
            data.value = float(value)
            set_size(data, abs(value) or 1.0)
        m.constraints = pyo.ConstraintList()
        symbols = objective.constraints.sx_in(0)
        rows = Emitter([symbols], [objective.constraints(symbols)[:, 0]])(m, self.variables)[0]
        for row, equal in zip(rows.ravel(), objective.equal):
            m.constraints.add(row == 0 if equal else row <= 0)

        m.experiment = pyo.Block(range(len(objective.data)))
        self._predictions, self.elements = [], 0
        for k, (parameterised, part) in enumerate(zip(unknowns.parameterised_models, objective.data)):
            system = System(parameterised.layout(part.experiment), slice(0, 0))
            positions, offsets = unknowns.positions[k], unknowns.offsets[k]
            trajectory, adapted = _first_guess(system, start[positions] - offsets, part, order)
            count = elements or int(np.clip(part.frame["time"].nunique(), 40, 150))
            arguments = [self.variables[i] - float(offset) for i, offset in zip(positions, offsets)]
            mesh = MeshOptions(count, adapted, order, scheme, True)
            built = Transcription(m.experiment[k], trajectory, arguments, np.zeros(0), mesh)
            built.block.prediction = pyo.Expression(pyo.Any)
            self.elements = max(self.elements, count)
            for name, slots in zip(part.outputs, system.layout.samples):
                for i, slot in enumerate(slots):
                    built.block.prediction[name, i] = built.outputs([name], built.points[slot])[0][0, 0]
                    self._predictions.append(built.block.prediction[name, i])
        self._add_objective()

    def _add_objective(self) -> None:
        m, objective, target = self.model, self._objective, self.target
        whitening = objective.whitening(target.deviations, target.scales, Predicted(target.data, target.data))
        matrix = sparse.csr_array(
            sparse.diags_array(whitening) if isinstance(whitening, np.ndarray) else whitening
        )
        stated = objective.noise.stated
        errors = [
            (pyo.log(prediction) if logarithmic else prediction) - value
            for prediction, value, logarithmic in zip(
                self._predictions, stated.transformed(target.data).tolist(), stated.logarithmic
            )
        ]
        rows = range(len(errors))
        spans = zip(matrix.indptr, matrix.indptr[1:])
        residuals = [
            sum(float(w) * errors[j] for j, w in zip(matrix.indices[a:b], matrix.data[a:b])) for a, b in spans
        ]
        m.residual = pyo.Expression(rows, initialize=dict(enumerate(residuals)))
        away = np.array(self.variables, dtype=object) - target.mean.astype(object)
        prior = [sum(float(w) * a for w, a in zip(row, away) if w) ** 2 for row in objective.prior_root]
        if objective.loss.name == "squares":
            m.objective = pyo.Objective(expr=pyo.quicksum([*(r**2 for r in m.residual.values()), *prior]))
            return
        # Huber's loss is the cheapest split of a residual into a squared part and an absolute part.
        huber, shared = objective.loss.name == "huber", objective.loss.epigraph == "all"
        m.core = pyo.Var(rows if huber else [], initialize=0)
        m.size = pyo.Var([0] if shared else rows, initialize=1)
        m.within = pyo.Constraint(
            rows,
            [1, -1],
            rule=lambda m, i, sign: (
                sign * (m.residual[i] - (m.core[i] if huber else 0)) <= m.size[0 if shared else i]
            ),
        )
        linear = (2 * HUBER_CORNER if huber else 1) * pyo.quicksum(m.size.values())
        squares = [core**2 for core in m.core.values()]
        m.objective = pyo.Objective(expr=pyo.quicksum([linear, *squares, *prior]))

    def local(self) -> Linearisation:
        """The objective at the model's current values, without sensitivities."""
        unknowns = self._objective.unknowns
        values = np.clip([variable.value for variable in self.variables], unknowns.lower, unknowns.upper)
        predicted = np.array([pyo.value(prediction) for prediction in self._predictions], dtype=float)
        slopes = np.zeros((len(predicted), len(values)))
        return self._objective.at(values, self.target, Predicted(predicted, slopes))


def _solve_on_mesh(
    objective: FitObjective, elements: int | None, start: np.ndarray | None, deadline: Deadline
) -> EstimationNlp | None:
    """The solved NLP, or None if IPOPT did not converge."""
    nlp = EstimationNlp(objective, elements, start=start)
    problem = PyomoNlp(nlp.model)
    described = problem.nlp()

    options = _OPTIONS | {"max_iter": _ITERATIONS_WITH_CROSSINGS} if objective.has_crossings else _OPTIONS

    def watched(x: np.ndarray) -> Any:
        deadline.check()
        return described.objective(x)

    try:
        found = ipopt.solve(replace(described, objective=watched), problem.start, options)
    except Stopped:
        raise SolverError(
            f"The search ended ({deadline.reason}) before the NLP met its equations, so there is no fit."
        ) from None
    problem.load(found.x)
    return nlp if found.converged else None


def solve_simultaneous(
    objective: FitObjective, elements: int | None, deadline: Deadline
) -> tuple[EstimationNlp, float]:
    """Solve on ever finer meshes. Returns the last NLP, and the relative change of the estimates that it made."""
    last, change = None, np.inf
    for attempt in range(4):
        start = None if last is None else last.local().values
        nlp = _solve_on_mesh(objective, elements, start, deadline)
        if nlp and start is not None:
            change = float(np.max(np.abs(nlp.local().values - start) / (np.abs(start) + 1e-8)))
        last = nlp or last
        if nlp is None and objective.has_crossings:  # more elements would not change their sequence
            break
        if change <= CONFIRMED or (nlp and attempt == 0 and can_be_simulated(objective, nlp.local(), _CLOSE)):
            break
        elements = 2 * (elements or (nlp.elements if nlp else 40))
    if last is None and objective.has_crossings:
        raise SolverError(
            "IPOPT could not solve the simultaneous fit, which keeps the sequence of crossings that the starting "
            "values give. Give better starting values, or use method='reduced'."
        )
    if last is None:
        raise SolverError(
            "IPOPT could not solve the simultaneous fit. Give bounds, better starting values or more elements."
        )
    return last, change


def can_be_simulated(objective: FitObjective, own: Linearisation, factor: float) -> bool:
    """Whether a simulation at an NLP's estimates gives an objective under `factor` times the NLP's `own`."""
    try:
        simulated = objective.at(own.values, own.target)
    except SimulationError:
        return False
    return simulated.objective < factor * own.objective + _EXACT * len(own.residuals)
