"""Earlier knowledge as an information matrix on the parameters of the next step.

The prior's other parameters are not known exactly, so they are marginalised. With the blocks k for those that are
kept and o for the others, the information that remains is the Schur complement F_kk - F_ko inv(F_oo) F_ok.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pyomoed.errors import ExperimentError, listing, suggestion
from pyomoed.experiment.carry_over import Carried, Origin, Source, for_start, is_noise_part
from pyomoed.experiment.experiment import Experiment
from pyomoed.information.information import Information
from pyomoed.information.spectrum import SINGULAR, Spectrum
from pyomoed.simulation.parameterised_model import ParameterisedModel

# A prior matrix may have been rounded or inverted. On a unit diagonal, it may be off by this much from being
# symmetric, and from being positive semidefinite.
ASYMMETRY, INDEFINITE = 1e-6, 1e-8


def _parts(prior: Any) -> list[Any]:
    """The priors in a list, or the only one. A list of numbers is a matrix."""
    if prior is None:
        return []
    if isinstance(prior, (list, tuple)) and all(
        hasattr(p, "items") or hasattr(p, "matrix") or hasattr(p, "information") or np.ndim(p) == 2
        for p in prior
    ):
        return list(prior)
    return [prior]


def origin_of(prior: Any) -> Origin | None:
    """The origin of the last fit in a prior that estimated a noise."""
    origins = [
        getattr(part, "origin", None) for part in (prior if isinstance(prior, (list, tuple)) else [prior])
    ]
    return next((o for o in origins[::-1] if isinstance(o, Origin) and o.has_estimated_noise), None)


def marginal(table: pd.DataFrame, kept: Sequence[str | None], held: Iterable[str] = ()) -> np.ndarray:
    """The information on `kept`, with zeros for a name that the table lacks. The parameters in `held` count as known."""
    known = [name for name in dict.fromkeys(kept) if name in table.index]
    others = table.index.difference([*known, *held], sort=False)
    matrix = table.loc[known, known].to_numpy(dtype=float)
    if len(others) and known:
        across, size = table.loc[others, known].to_numpy(dtype=float), np.sqrt(np.diag(matrix)) + 1e-150
        matrix = (
            matrix - across.T @ Spectrum(table.loc[others, others].to_numpy(dtype=float)).inverse @ across
        )
        # What is left of a parameter that is tied to another is rounding error, and must not pass for knowledge.
        sizes, vectors = np.linalg.eigh(matrix / np.outer(size, size))
        matrix = (vectors * np.where(sizes > SINGULAR, sizes, 0.0)) @ vectors.T * np.outer(size, size)
        matrix *= np.outer(*[np.diag(matrix) > SINGULAR * size**2] * 2)
    places = [known.index(name) if name in known else -1 for name in kept]
    return np.pad((matrix + matrix.T) / 2, (0, 1))[np.ix_(places, places)]


def is_about(origin: Origin, name: str, experiments: Sequence[Experiment]) -> bool:
    """Whether a fit's estimate of this name is about the same quantity in these new, bound experiments."""
    if name in origin.separate:
        return False
    if name not in origin.starts:
        return True
    value = Carried([Source(name, 0.0, origin.starts[name])])
    return all(for_start(value, item.initial.get(name[:-3])) is not None for item in experiments)


def notes_on_prior(prior: Any, parameters: Sequence[str], experiments: Sequence[Experiment]) -> list[str]:
    """What the fits in a prior cannot do for these parameters of interest in these bound experiments."""
    notes = []
    for fit in (part for part in _parts(prior) if hasattr(part, "diagnoses")):
        unnamed = [
            name
            for name in fit.values.index
            if name not in (*parameters, *fit.origin.held)
            and not ("@" in name or is_noise_part(name) or name in fit.origin.of_noise)
            and is_about(fit.origin, name, experiments)
            and not all(name in item.conditions for item in experiments)
        ]
        if unnamed:
            notes.append(
                f"The prior leaves {listing(unnamed)} uncertain, but the new data are read as if that were known, so "
                "the errors may be too small. Name it among the parameters to allow for this."
            )
        if tied := [
            name for name, why in fit.diagnoses.items() if why.startswith("it is tied") and name in parameters
        ]:
            notes.append(
                f"The prior knows only a combination of {listing(tied)}, and only near its own estimates. Fitting the "
                "old and the new data together is safer."
            )
    return notes


def prior_matrix(
    prior: Any,
    parameterised: ParameterisedModel,
    experiments: Sequence[Experiment] = (),
    variances: Iterable[str] = (),
) -> np.ndarray:
    """Prior knowledge as an unscaled information matrix on the parameters of interest in these bound experiments.

    The `variances` are the names of further rows.
    """
    names = [*parameterised.parameters, *variances]
    total = np.zeros((len(names), len(names)))
    for part in _parts(prior):
        table = _as_table(getattr(part, "information", part), parameterised, names)
        _check(table.to_numpy(dtype=float))
        if not {name.partition("@")[0] for name in table.index} & set(names):
            raise ExperimentError(
                f"The prior is about {listing(table.index)}, and none of these is a parameter here."
            )
        origin = found if isinstance(found := getattr(part, "origin", None), Origin) else Origin()
        total += marginal(
            table, [n if is_about(origin, n, experiments) else None for n in names], origin.held
        )
        if (components := getattr(part, "components", None)) is not None:
            total += marginal(components.information, names)
    return total


def _check(matrix: np.ndarray) -> None:
    size = np.sqrt(np.abs(np.diag(matrix))) + 1e-300
    if not np.isfinite(matrix).all() or (np.abs(matrix - matrix.T) > ASYMMETRY * np.outer(size, size)).any():
        raise ExperimentError("The prior information matrix must be finite and symmetric.")
    if np.linalg.eigvalsh(Spectrum(matrix).equilibrated)[0] < -INDEFINITE:
        raise ExperimentError("The prior information matrix must be positive semidefinite.")


def _as_table(prior: Any, parameterised: ParameterisedModel, names: list[str]) -> pd.DataFrame:
    def resolve(key: Any) -> list[str]:
        return [key] if isinstance(key, str) and key in names else parameterised.model.resolve_parameters(key)

    if isinstance(prior, Information):
        return prior.unscaled()
    if isinstance(prior, pd.DataFrame):
        if set(prior.index) != set(prior.columns):
            raise ExperimentError(
                "A prior matrix needs the parameters' names as both its index and its columns."
            )
        resolved = [name for key in prior.index for name in resolve(key)]
        if len(set(resolved)) != len(prior):
            raise ExperimentError(
                "A prior matrix needs one row and one column for each parameter that it names."
            )
        return pd.DataFrame(prior[list(prior.index)].to_numpy(), resolved, resolved)
    if hasattr(prior, "items"):
        deviations = {name: value for key, value in prior.items() for name in resolve(key)}
        for name, value in deviations.items():
            if name not in names:
                raise ExperimentError(
                    f"The prior names {name}, which is not being estimated. {suggestion(name, names)}"
                )
            if not isinstance(value, (int, float, np.number)) or not value > 0:
                raise ExperimentError(
                    f"The prior standard deviation of {name} must be above 0, not {value!r}."
                    + " Give only that number here, and the mean in values=." * isinstance(value, tuple)
                )
        matrix = np.diag([float(value) ** -2 for value in deviations.values()])
        return pd.DataFrame(matrix, list(deviations), list(deviations))
    try:
        return pd.DataFrame(np.array(prior, dtype=float, ndmin=2), names, names)
    except (TypeError, ValueError):
        raise ExperimentError(
            f"prior must be an Information, a Fit, a dict of standard deviations, or a {len(names)} by {len(names)} matrix."
        ) from None
