"""Optimal experimental design and calibration of dynamic Pyomo models.

The public names are gathered here. Each package builds only on those before it, so read them in this order:

- `errors`, `typing`, `docstrings`, `units`, `console`, `storage` and `presentation` serve all the others.
- `model` reads a Pyomo block, and `experiment` describes what is done and measured.
- `simulation` solves the model with its sensitivities, and `information` turns those into the Fisher information.
- `solvers` wraps IPOPT, pymoo and worker processes, and `data` reads tables from files.
- `estimation` fits parameters, and `design` chooses experiments.
- `identifiability`, `discrimination`, `bioprocess` and `interchange` are analyses, model builders and importers.
- `campaign` runs the loop of design, experiment and fit.
- `report` draws the plots, and `cli` is the command.
"""

from pyomoed.campaign import (
    PAC,
    AntiCorrelation,
    Campaign,
    CampaignError,
    CampaignResult,
    Combined,
    FolderLaboratory,
    LaboratoryError,
    Online,
    Sequential,
    SimulatedLaboratory,
    Stop,
    TcpLaboratory,
)
from pyomoed.data import read_table
from pyomoed.design.comparisons import compare_experiments, compare_methods, criterion_surface
from pyomoed.design.evaluation.objectives import Maximise, Minimise
from pyomoed.design.methods.genetic import Genetic
from pyomoed.design.pareto import ParetoFront, pareto_front
from pyomoed.design.problem import DesignProblem, design_experiment
from pyomoed.design.rehearsal import rehearse
from pyomoed.design.result import Design
from pyomoed.design.robust.goals import CVaR, Expected, Maximin
from pyomoed.design.robust.sensitivity_index import SensitivityIndex
from pyomoed.discrimination.inflection import InflectionReliability
from pyomoed.discrimination.measured_inflections import inflection_points
from pyomoed.discrimination.problem import design_discrimination
from pyomoed.discrimination.rivals import Rival, fit_rivals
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
from pyomoed.estimation.checks.comparison import compare_fits, f_test
from pyomoed.estimation.checks.cross_validation import cross_validate
from pyomoed.estimation.checks.pareto_fits import pareto_fits
from pyomoed.estimation.checks.validation import validate
from pyomoed.estimation.fit import Fit
from pyomoed.estimation.measured_noise import measure_noise
from pyomoed.estimation.observations.dataset import Dataset
from pyomoed.estimation.observations.splitting import split_table
from pyomoed.estimation.problem import EstimationProblem, estimate
from pyomoed.estimation.recursive import estimate_recursively
from pyomoed.estimation.synthetic import synthetic_data
from pyomoed.estimation.uncertainty.bands import prediction_bands
from pyomoed.estimation.uncertainty.bootstrap import bootstrap
from pyomoed.estimation.uncertainty.derived import derived_quantities
from pyomoed.estimation.uncertainty.feasible_set import feasible_set
from pyomoed.estimation.uncertainty.posterior import sample_posterior
from pyomoed.estimation.uncertainty.profiles import confidence_region, profile_likelihood
from pyomoed.experiment.experiment import Experiment
from pyomoed.experiment.measurements import Every, Limit, Measurement, Samples
from pyomoed.experiment.noise import Noise
from pyomoed.experiment.profiles import Ramps, Steps
from pyomoed.experiment.pulses import Pulse, When
from pyomoed.experiment.variables import Choice, Free
from pyomoed.identifiability.derivatives.check import DerivativeCheck, check_derivatives
from pyomoed.identifiability.global_sensitivity import global_sensitivity
from pyomoed.identifiability.practical.measures import PracticalIdentifiability, practical_identifiability
from pyomoed.identifiability.practical.select_and_estimate import SelectedFit, select_and_estimate
from pyomoed.identifiability.practical.selection import Selection, select_parameters
from pyomoed.identifiability.structural.analysis import (
    StructuralIdentifiability,
    structural_identifiability,
)
from pyomoed.identifiability.twins import find_twins
from pyomoed.information.fisher import fisher_information
from pyomoed.information.information import Information
from pyomoed.information.targeted import Ds, PredictionVariance
from pyomoed.interchange.labeled import from_labeled
from pyomoed.interchange.petab.problem import from_petab
from pyomoed.interchange.sbml.reading import from_sbml
from pyomoed.model.model import Model
from pyomoed.report.page import write_report
from pyomoed.simulation.simulate import sensitivities, simulate
from pyomoed.solvers import pyomo_plugin as _plugin  # noqa: F401 (registers pyomoed.ipopt)
from pyomoed.storage.documents import load, save

__all__ = [
    "PAC",
    "AntiCorrelation",
    "CVaR",
    "Campaign",
    "CampaignError",
    "CampaignResult",
    "Choice",
    "Combined",
    "DataError",
    "Dataset",
    "DerivativeCheck",
    "Design",
    "DesignProblem",
    "Ds",
    "EstimationProblem",
    "Every",
    "Expected",
    "Experiment",
    "ExperimentError",
    "Fit",
    "FolderLaboratory",
    "Free",
    "Genetic",
    "InflectionReliability",
    "Information",
    "LaboratoryError",
    "Limit",
    "Maximin",
    "Maximise",
    "Measurement",
    "Minimise",
    "Model",
    "ModelError",
    "Noise",
    "Online",
    "ParetoFront",
    "PracticalIdentifiability",
    "PredictionVariance",
    "Pulse",
    "PyomoedError",
    "PyomoedWarning",
    "Ramps",
    "Rival",
    "Samples",
    "SelectedFit",
    "Selection",
    "SensitivityIndex",
    "Sequential",
    "SimulatedLaboratory",
    "SimulationError",
    "SingularInformationError",
    "SolverError",
    "Steps",
    "Stop",
    "StructuralIdentifiability",
    "TcpLaboratory",
    "When",
    "bootstrap",
    "check_derivatives",
    "compare_experiments",
    "compare_fits",
    "compare_methods",
    "confidence_region",
    "criterion_surface",
    "cross_validate",
    "derived_quantities",
    "design_discrimination",
    "design_experiment",
    "estimate",
    "estimate_recursively",
    "f_test",
    "feasible_set",
    "find_twins",
    "fisher_information",
    "fit_rivals",
    "from_labeled",
    "from_petab",
    "from_sbml",
    "global_sensitivity",
    "inflection_points",
    "load",
    "measure_noise",
    "pareto_fits",
    "pareto_front",
    "practical_identifiability",
    "prediction_bands",
    "profile_likelihood",
    "read_table",
    "rehearse",
    "sample_posterior",
    "save",
    "select_and_estimate",
    "select_parameters",
    "sensitivities",
    "simulate",
    "split_table",
    "structural_identifiability",
    "synthetic_data",
    "validate",
    "write_report",
]
