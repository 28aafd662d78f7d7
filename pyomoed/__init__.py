"""Optimal experimental design and calibration of dynamic Pyomo models."""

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
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.measurements import Every, Limit, Measurement, Noise, Samples
from pyomoed.experiment.profiles import Pulse, Ramps, Steps
from pyomoed.experiment.variables import Choice, Free
from pyomoed.information.fisher import fisher_information
from pyomoed.information.information import Information
from pyomoed.model.model import Model
from pyomoed.simulation.simulate import sensitivities, simulate
from pyomoed.design.problem import DesignProblem, design_experiment
from pyomoed.design.result import Design
