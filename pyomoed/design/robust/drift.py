"""How the optimal design and its value move with the nominal parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomoed.design.formulation.goal import InformationGoal
from pyomoed.design.formulation.setting import Setting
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


def design_sensitivity(setting: Setting, options: Options) -> DesignSensitivity:
    """At the design `options.start`."""
    goal, space = setting.goal, setting.space
    assert isinstance(goal, InformationGoal) and options.start is not None
    values = options.start.values
    nlp = build(setting, options, values, level=2)
    parameters = list(nlp.model.parameter.values())
    problem = PyomoNlp(nlp.model, parameters=parameters)
    found = run_ipopt(problem, options.deadline, mu_init=1e-7, tol=1e-9)
    moved = np.abs(np.array([variable.value for variable in nlp.variables]) - values) / space.width
    gained = abs(float(goal.guide(nlp.totals())) - nlp.starting_loss)
    if not found.converged or (moved.max() > 0.02 and gained > 1e-3):
        raise SolverError(
            "This design is not a converged optimum of this problem, so the optimum's sensitivity is not its own."
        )
    slopes, envelope = solution_sensitivity(problem.nlp(), found, len(parameters))
    rows = {
        id(variable): row / factor
        for variable, row, factor in zip(problem.variables, slopes, problem.variable_factors)
    }
    table = np.array([rows.get(id(variable), np.zeros(len(parameters))) for variable in nlp.variables])
    table[(values <= space.lower) | (values >= space.upper)] = 0.0
    loss, study = pyo.value(nlp.model.loss), goal.cases[0].study
    value_per_loss = goal.value_of(complex(loss, 1e-20)).imag / 1e-20
    return DesignSensitivity(
        pd.DataFrame(table, space.names, study.parameters),
        pd.Series(envelope * value_per_loss, study.parameters),
        pd.Series(study.nominal_in(setting.plans[0].experiment), study.parameters),
    )
