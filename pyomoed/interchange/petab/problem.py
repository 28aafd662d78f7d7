"""The public function `from_petab`, and the problem that it returns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomoed.design.result import Design
from pyomoed.docstrings import explained_as_in
from pyomoed.errors import ExperimentError
from pyomoed.estimation.problem import EstimationProblem
from pyomoed.experiment.experiment import Experiment, several
from pyomoed.interchange.sbml.reading import require
from pyomoed.model.model import as_list
from pyomoed.storage.files import as_path
from pyomoed.typing import Experiments, FilePath, Names, Values

if TYPE_CHECKING:
    from pyomoed.interchange.petab.assembly import Assembly


class PetabProblem(EstimationProblem):
    """An `EstimationProblem` that comes from PEtab's files, and can add a design to them."""

    def __init__(self, assembly: Assembly) -> None:
        parameters, self._writer = assembly.parameters, assembly.writer
        if not parameters:
            raise ExperimentError("The parameter table marks no parameter to estimate.")
        self._nominal = {name: own.value for name, own in parameters.items()}
        priors: Any = {name: own.prior for name, own in parameters.items() if own.prior}
        super().__init__(
            assembly.model,
            assembly.datasets,
            list(parameters),
            bounds={name: (own.lower, own.upper) for name, own in parameters.items()},
            log=[name for name, own in parameters.items() if own.is_logarithmic],
            prior=priors or None,
        )

    @explained_as_in(EstimationProblem.negative_log_likelihood)
    def negative_log_likelihood(self, values: Values | None = None) -> float:
        """As for any `EstimationProblem`. By default it is at the nominal values, even if some are outside their bounds.

        Returns
        -------
        float
            The negative log-likelihood, in the natural logarithm.
        """
        return super().negative_log_likelihood(self._nominal if values is None else values)

    def write_design(self, design: Design | Experiments, path: FilePath) -> None:
        """Write a PEtab problem that is this one with the design's runs added, and their measured values left blank.

        Parameters
        ----------
        design : Design, Experiment or list of Experiment
            Its measurements must be of the problem's observables.
        path : str or Path
            The new YAML file. The new tables go beside it, and it lists the old files where they are. No file is replaced.
        """
        experiments = (
            design.experiments if isinstance(design, Design) else several(design, Experiment, "design")
        )
        self._writer.write(experiments, as_path(path, "The YAML file"))


def from_petab(path: FilePath, *, inputs: Names = ()) -> PetabProblem:
    """Import a PEtab problem of version 1 or 2, with an SBML model.

    Parameters
    ----------
    path : str or Path
        The problem's YAML file.
    inputs : Names, optional
        The ids of parameters or boundary species that a new experiment may vary over time, as for `from_sbml`.

    Returns
    -------
    EstimationProblem
        It has the table's nominal values, bounds, scales and priors. The observables are outputs of its `model`, and
        each of its `datasets` has the experiment that gave it. `write_design` turns a design into further tables.

    Raises
    ------
    DataError
        A file is missing or invalid, or is over a limit.
    ModelError
        The model uses a feature that is not supported.
    PyomoedError
        The extra `petab` is not installed.
    """
    require("petab", "Reading PEtab")
    from pyomoed.interchange.petab.assembly import Assembly

    return PetabProblem(Assembly(as_path(path, "A PEtab problem"), list(dict.fromkeys(as_list(inputs)))))
