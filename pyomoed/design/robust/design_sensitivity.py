"""How the optimal design and its value move with the nominal parameters.

At an optimum, the variables and multipliers z of the NLP meet its KKT conditions K(z, p) = 0, with p the parameters.
While the same constraints stay active, the implicit function theorem gives (Fiacco, 1976)

    dz/dp = -inv(dK/dz) dK/dp

The derivative of the optimal loss is that of the Lagrangian by p.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomoed.design.formulation.compiled_problem import CompiledProblem
from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.design.methods.options import Options
from pyomoed.design.methods.simultaneous import build, run_ipopt
from pyomoed.errors import SolverError
from pyomoed.presentation import Result, Section, Table
from pyomoed.solvers.kkt import solution_sensitivity
from pyomoed.solvers.pyomo_nlp import PyomoNlp
from pyomoed.storage.codec import storable


@storable()
@dataclass(frozen=True, eq=False, repr=False)
class DesignSensitivity(Result):
    """Derivatives by each nominal parameter: of the optimal `variables` (rows), and of the optimal `value`.

    They hold for as long as the same bounds and constraints stay active.
    """

    variables: pd.DataFrame
    value: pd.Series
    nominal: pd.Series

    def per_percent(self) -> pd.DataFrame:
        """The change for a parameter that is 1 % larger."""
        return pd.concat([self.variables, self.value.to_frame("criterion").T]) * self.nominal / 100

    def sections(self) -> list[Section]:
        return [
            "Sensitivity of the optimal design",
            Table("Change when a parameter is 1 % larger", self.per_percent()),
        ]


def design_sensitivity(problem: CompiledProblem, options: Options) -> DesignSensitivity:
    """The derivatives at the design `options.start`, which must be an optimum."""
    goal, space = problem.goal, problem.space
    assert isinstance(goal, InformationGoal) and options.start is not None
    values = options.start.values
    nlp = build(problem, options, values, level=2)
    parameters = list(nlp.model.parameter.values())
    pyomo_nlp = PyomoNlp(nlp.model, parameters=parameters)
    found = run_ipopt(pyomo_nlp, options.deadline, mu_init=1e-7, tol=1e-9)
    moved = np.abs(np.array([variable.value for variable in nlp.variables]) - values) / space.width
    gained = abs(float(goal.guide(nlp.totals())) - nlp.starting_loss)
    if not found.converged or (moved.max() > 0.02 and gained > 1e-3):
        raise SolverError(
            "This design is not a converged optimum of this problem, so the optimum's sensitivity is not its own."
        )
    slopes, envelope = solution_sensitivity(pyomo_nlp.nlp(), found, len(parameters))
    rows = {
        id(variable): row / factor
        for variable, row, factor in zip(pyomo_nlp.variables, slopes, pyomo_nlp.variable_factors)
    }
    table = np.array([rows.get(id(variable), np.zeros(len(parameters))) for variable in nlp.variables])
    table[(values <= space.lower) | (values >= space.upper)] = 0.0
    loss, parameterised = pyo.value(nlp.model.loss), goal.scenarios[0].parameterised
    value_per_loss = goal.value_of(complex(loss, 1e-20)).imag / 1e-20
    return DesignSensitivity(
        pd.DataFrame(table, space.names, parameterised.parameters),
        pd.Series(envelope * value_per_loss, parameterised.parameters),
        pd.Series(parameterised.nominal_in(problem.layouts[0].experiment), parameterised.parameters),
    )
