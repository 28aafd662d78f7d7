"""Optimal experimental design and calibration of dynamic Pyomo models."""

from pyomoed import report as _report  # noqa: F401 (registers the plots)
from pyomoed.data import read_table
from pyomoed.design.drift import DesignSensitivity
from pyomoed.design.problem import DesignProblem, design_experiment
from pyomoed.design.result import Design
from pyomoed.errors import (
    DataError,
    ExperimentError,
    ModelError,
    PyomoedError,
    PyomoedWarning,
    SimulationError,
    SingularInformationError,
    SolverError,
)
from pyomoed.estimation.dataset import Dataset
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.problem import EstimationProblem, estimate
from pyomoed.estimation.residuals import measure_noise
from pyomoed.estimation.synthetic import synthetic_data
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.labeled import from_labeled
from pyomoed.experiment.measurements import Every, Limit, Measurement, Noise, Samples
from pyomoed.experiment.profiles import Pulse, Ramps, Steps
from pyomoed.experiment.variables import Choice, Free
from pyomoed.information.fisher import fisher_information
from pyomoed.information.information import Information
from pyomoed.model.model import Model
from pyomoed.simulation.simulate import sensitivities, simulate
from pyomoed.solvers import pyomo_plugin as _plugin  # noqa: F401 (registers pyomoed.ipopt)

__all__ = [
    "Choice",
    "DataError",
    "Dataset",
    "Design",
    "DesignProblem",
    "DesignSensitivity",
    "EstimationProblem",
    "Every",
    "Experiment",
    "ExperimentError",
    "Fit",
    "Free",
    "Information",
    "Limit",
    "Measurement",
    "Model",
    "ModelError",
    "Noise",
    "Pulse",
    "PyomoedError",
    "PyomoedWarning",
    "Ramps",
    "Samples",
    "SimulationError",
    "SingularInformationError",
    "SolverError",
    "Steps",
    "design_experiment",
    "estimate",
    "fisher_information",
    "from_labeled",
    "measure_noise",
    "read_table",
    "sensitivities",
    "simulate",
    "synthetic_data",
]
