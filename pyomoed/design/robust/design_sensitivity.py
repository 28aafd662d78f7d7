"""How the optimal design and its value move with the nominal parameters.

At an optimum, the variables and multipliers z of the NLP meet its KKT conditions K(z, p) = 0, with p the parameters.
While the same constraints stay active, the implicit function theorem gives (Fiacco, 1976)

    dz/dp = -inv(dK/dz) dK/dp

The derivative of the optimal loss is that of the Lagrangian by p.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.design.methods.options import Options
from pyomoed.design.methods.simultaneous import build, run_ipopt
from pyomoed.errors import ExperimentError, SolverError
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.kkt import solution_sensitivity
from pyomoed.storage.codec import storable

# A design is no optimum if the NLP both moves it by this share of a range and changes its loss by this much.
# One alone is not enough: a variable without influence moves freely, and a new mesh changes the loss a little.
_MOVED, _GAINED = 0.02, 1e-3


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class DesignSensitivity(Result):
    """Derivatives by each nominal parameter: of the optimal `variables` (rows), and of the optimal `value`.

    They hold for as long as the same bounds and constraints stay active.
    """

    variables: pd.DataFrame
    value: pd.Series
    nominal: pd.Series
    units: dict[str, str] = field(default_factory=dict)

    def per_percent(self) -> pd.DataFrame:
        """The change for a parameter that is 1 % larger."""
        return pd.concat([self.variables, self.value.to_frame("criterion").T]) * self.nominal / 100

    def sections(self) -> list[Section]:
        table = Table("Change when a parameter is 1 % larger", self.per_percent(), units=self.units)
        return ["Sensitivity of the optimal design", table]


def design_sensitivity(problem: CompiledProblem, options: Options) -> DesignSensitivity:
    """The derivatives at the design `options.start`, which must be an optimum."""
    goal, space = problem.goal, problem.space
    assert isinstance(goal, InformationGoal) and options.start is not None
    if not goal.parameterised.names:
        raise ExperimentError("Name the parameters by which the optimum is to be differentiated.")
    values = options.start.values
    nlp = build(problem, options, values, level=2)
    parameters = list(nlp.model.parameter.values())
    pyomo_nlp = nlp.compiled(parameters)
    found = run_ipopt(nlp, pyomo_nlp, options.deadline, mu_init=1e-7, tol=1e-9)
    moved = np.abs(np.array([variable.value for variable in nlp.variables]) - values) / space.width
    gained = abs(float(goal.finite_loss(nlp.totals())) - nlp.starting_loss)
    if not found.converged or (moved.max() > _MOVED and gained > _GAINED):
        raise SolverError(
            "This design is not a converged optimum of this problem, so the optimum's sensitivity is not its own."
        )
    slopes, envelope = solution_sensitivity(pyomo_nlp.nlp(), found, len(parameters))
    scaled = zip(pyomo_nlp.variables, slopes, pyomo_nlp.variable_factors)
    rows = {id(variable): row / factor for variable, row, factor in scaled}
    table = np.array([rows.get(id(variable), np.zeros(len(parameters))) for variable in nlp.variables])
    table[(values <= space.lower) | (values >= space.upper)] = 0.0
    loss, names = pyo.value(nlp.model.loss), goal.parameterised.names
    return DesignSensitivity(
        pd.DataFrame(table, space.names, names),
        pd.Series(envelope * goal.value_slope(loss), names),
        pd.Series(goal.parameterised.nominal_in(problem.layouts[0].experiment, everything=True), names),
        space.units,
    )
