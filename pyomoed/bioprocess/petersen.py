"""Petersen (Gujer) matrices: processes with their rates, and the components that they convert.

With v_ji the coefficient of component i in process j, and r_j the rate of that process, the component is converted at
the rate sum_j v_ji r_j. With c_qi the content of a conserved quantity q in one unit of the component, each process
must meet sum_i v_ji c_qi = 0.
"""

from __future__ import annotations

import graphlib
import math
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from pyomoed.bioprocess.conservation import ROUNDING, close_coefficients
from pyomoed.errors import ModelError, listing, suggestion
from pyomoed.model.formulas import NAME, TextFormula
from pyomoed.presentation import Result, Section, Table

UNKNOWN = "?"
MAX_SIZE = 500  # components, and processes


@dataclass(frozen=True)
class Process:
    """One row of a Petersen matrix.

    Parameters
    ----------
    name : str
        The name of the process, which must be unique in its matrix.
    rate : str or float
        Its rate, as a number or as a formula of components, parameters and terms.
    coefficients : dict
        For each component that it converts: a number, a formula of parameters, or "?" if conservation gives it.
    """

    name: str
    rate: str | float
    coefficients: Mapping[str, str | float]


class Label(NamedTuple):
    """The unit and the meaning of a component or a parameter."""

    unit: str = ""
    meaning: str = ""


class Petersen(Result):
    """Components, and the processes that convert them: dC/dt = sum of coefficient * rate over the processes.

    Parameters
    ----------
    components : list of str, or dict
        Their names, or a dict from each name to `(unit, meaning)`.
    processes : list of Process
        The rows of the matrix.
    parameters : dict, optional
        For each name a value, or `(value, unit, meaning)`.
    terms : dict, optional
        Named formulas for use in others. A tank can measure them, so they also serve as outputs.
    composition : dict, optional
        For each conserved quantity, such as COD, N, P and charge, its amount in one unit of each component. It closes
        the "?" coefficients, and every process is checked against it.
    untracked : list of str
        Components that count in the balances but get no state, such as escaping nitrogen gas.
    tolerance : float
        The imbalance that passes as rounding, relative to the largest entry of that balance.

    Raises
    ------
    ModelError
        A formula is invalid, a "?" is undetermined, or a process does not balance.
    """

    def __init__(
        self,
        components: Iterable[str] | Mapping[str, tuple[str, str]],
        processes: Iterable[Process],
        parameters: Mapping[str, float | tuple[float, str, str]] | None = None,
        *,
        terms: Mapping[str, str | float] | None = None,
        composition: Mapping[str, Mapping[str, str | float]] | None = None,
        untracked: Iterable[str] = (),
        tolerance: float = 0.002,
    ) -> None:
        self.components = _names(components, "components")
        self.untracked = _names(untracked, "untracked")
        self.processes = _rows(processes)
        given = {name: _parameter(name, entry) for name, entry in as_dict(parameters, "parameters").items()}
        self.parameters = {name: value for name, (value, _) in given.items()}
        self.terms = as_dict(terms, "terms")
        self.composition = {
            quantity: as_dict(held, f"The composition of {quantity}")
            for quantity, held in as_dict(composition, "composition").items()
        }
        self._check_names()
        self._labels = {name: label for name, (_, label) in given.items()}
        if isinstance(components, Mapping):
            self._labels |= {name: _label(name, entry) for name, entry in components.items()}
        self._parse()
        self._check_balances(tolerance)

    @property
    def stoichiometry(self) -> pd.DataFrame:
        """The coefficients at the nominal parameter values: a row per process, a column per component."""
        rows = self._stoichiometry(self._constants(self.parameters))
        table = [[row.get(name, 0.0) + 0.0 for name in self.components] for row in rows.values()]
        return pd.DataFrame(table, list(rows), list(self.components))

    @property
    def imbalances(self) -> pd.DataFrame:
        """How much of each conserved quantity a process creates per unit of its rate."""
        return self.stoichiometry @ self._content_table()

    def rates(self, concentrations: Mapping[str, float]) -> pd.Series:
        """The rate of each process, with the nominal parameter values.

        Parameters
        ----------
        concentrations : dict
            The concentration of every component that has a state, by name.

        Returns
        -------
        pandas.Series
            The rates, by the names of the processes.

        Raises
        ------
        ModelError
            A component is missing, or a rate has no finite value.
        """
        values = self._constants(self.parameters) | self._concentrations(concentrations, "concentrations")
        if missing := [name for name in self._states if name not in values]:
            raise ModelError(f"The concentrations lack {listing(missing)}.")
        for name, formula in self._variable_terms.items():
            values[name] = formula(values)
        return pd.Series({name: formula(values) for name, formula in self._rates.items()}, dtype=float)

    def sections(self) -> list[Section]:
        rates = pd.DataFrame({"process": list(self._rates), "rate": [f.text for f in self._rates.values()]})
        table = self.stoichiometry
        return [
            f"Petersen matrix of {len(self.processes)} processes and {len(self.components)} components. "
            f"Checked for conservation: {listing(self.composition)}.",
            Table("Stoichiometry", table.mask(table.abs() < 1e-14)),
            Table("Rates", rates, index=False),
        ]

    def _label(self, name: str) -> Label:
        return self._labels.get(name, Label())

    def _check_names(self) -> None:
        if not 0 < len(self.components) <= MAX_SIZE:
            raise ModelError(f"A matrix has 1 to {MAX_SIZE} components, not {len(self.components)}.")
        roles: dict[str, str] = {}
        groups = {"component": self.components, "parameter": self.parameters, "term": self.terms}
        for role, names in groups.items():
            for name in names:
                check_name(name, f"A {role}")
                if name in roles:
                    raise ModelError(f"{name} is declared twice: as a {roles[name]} and as a {role}.")
                roles[name] = role
        self._check_components(self.untracked, "untracked")
        self._states = tuple(name for name in self.components if name not in self.untracked)

    def _check_components(self, names: Iterable[str], where: str) -> None:
        for name in names:
            if name not in self.components:
                advice = suggestion(str(name), self.components)
                raise ModelError(f"'{name}' in {where} is not a component. {advice}")

    def _concentrations(self, given: Any, where: str) -> dict[str, float]:
        values = as_dict(given, where)
        self._check_components(values, where)
        return {name: number(value, f"{name} in {where}") for name, value in values.items()}

    def _parse(self) -> None:
        """Parse every formula, and check the names that it uses."""
        known = dict.fromkeys([*self._states, *self.parameters, *self.terms])
        varying = set(self._states)

        def parsed(source: str | float, place: str, *, constant: bool = False) -> TextFormula:
            formula = TextFormula(source, place)
            for name in formula.names:
                if name in self.untracked:
                    raise formula.error(f"uses {name}, which is untracked")
                if name not in known:
                    advice = suggestion(name, known).rstrip(".")
                    raise formula.error(f"uses {name}, which is no component, parameter or term. {advice}")
                if constant and name in varying:
                    raise formula.error(f"uses {name}, which changes with time. Move it into the rate")
            return formula

        terms = {name: parsed(source, f"The term {name}") for name, source in self.terms.items()}
        self._constant_terms: dict[str, TextFormula] = {}
        self._variable_terms: dict[str, TextFormula] = {}
        for name in _in_order(terms):
            if varying.intersection(terms[name].names):
                varying.add(name)
            (self._variable_terms if name in varying else self._constant_terms)[name] = terms[name]

        self._contents: dict[str, dict[str, TextFormula]] = {}
        for quantity, held in self.composition.items():
            self._check_components(held, f"the composition of {quantity}")
            self._contents[quantity] = {
                name: parsed(source, f"The {quantity} content of {name}", constant=True)
                for name, source in held.items()
            }
        self._rates: dict[str, TextFormula] = {}
        self._coefficients: dict[str, dict[str, TextFormula | None]] = {}
        for process in self.processes:
            row = as_dict(process.coefficients, f"The coefficients of '{process.name}'")
            self._check_components(row, f"the process '{process.name}'")
            self._rates[process.name] = parsed(process.rate, f"The rate of '{process.name}'")
            self._coefficients[process.name] = {
                name: None
                if isinstance(source, str) and source.strip() == UNKNOWN
                else parsed(source, f"The coefficient of {name} in '{process.name}'", constant=True)
                for name, source in row.items()
            }

    def _constants(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters, as numbers or Pyomo components, and the terms that follow from them alone."""
        values = dict(parameters)
        for name, formula in self._constant_terms.items():
            values[name] = formula(values)
        return values

    def _contents_at(self, constants: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """For each conserved quantity, its content in each component."""
        return {
            quantity: {name: formula(constants) for name, formula in held.items()}
            for quantity, held in self._contents.items()
        }

    def _content_table(self) -> pd.DataFrame:
        held = self._contents_at(self._constants(self.parameters))
        return pd.DataFrame(held, index=list(self.components), dtype=float).fillna(0.0)

    def _stoichiometry(self, constants: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """For each process, its coefficients, with each "?" closed by conservation."""
        contents, rows = self._contents_at(constants), {}
        for process, row in self._coefficients.items():
            known = {name: formula(constants) for name, formula in row.items() if formula is not None}
            unknown = [name for name in row if name not in known]
            rows[process] = known | close_coefficients(process, known, unknown, contents)
        return rows

    def _check_balances(self, tolerance: float) -> None:
        if not isinstance(tolerance, numbers.Real) or not tolerance >= 0:
            raise ModelError(f"The tolerance must be a number of at least 0, not {tolerance!r}.")
        contents, faults = self._content_table(), []
        for process, row in self.stoichiometry.iterrows():
            flows = contents.mul(row, axis="index")
            excess = flows.sum()
            # The floor is for a balance that holds nothing but the rounding error of a closed coefficient.
            allowed = tolerance * flows.abs().max() + ROUNDING * row.abs().max()
            if wrong := [f"{name} {value:+.4g}" for name, value in excess[excess.abs() > allowed].items()]:
                faults.append(f"'{process}' ({', '.join(wrong)})")
        if faults:
            raise ModelError(
                f"These processes do not balance, and create per unit of rate: {listing(faults, 20)}. "
                'Correct the coefficients, mark one as "?", or add what leaves as an untracked component.'
            )


def as_dict(table: Any, what: str) -> dict[str, Any]:
    if table is not None and not hasattr(table, "items"):
        raise ModelError(f"{what} must be a dict by name, not {type(table).__name__}.")
    return {} if table is None else dict(table.items())


def number(value: Any, what: str, *, at_least: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ModelError(f"{what} must be a finite number, not {value!r}.")
    if float(value) < at_least:
        raise ModelError(f"{what} must be at least {at_least:g}, not {float(value):g}.")
    return float(value)


def check_name(name: Any, what: str) -> None:
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise ModelError(f"{what} is named {name!r}. Use letters, digits and _, and begin with a letter.")


def _names(names: Any, what: str) -> tuple[str, ...]:
    if not isinstance(names, Iterable):
        raise ModelError(f"{what} must be a list of names, not {type(names).__name__}.")
    return (names,) if isinstance(names, str) else tuple(names)


def _rows(processes: Any) -> tuple[Process, ...]:
    rows = tuple(processes) if isinstance(processes, Iterable) else (processes,)
    if not 0 < len(rows) <= MAX_SIZE:
        raise ModelError(f"A matrix has 1 to {MAX_SIZE} processes, not {len(rows)}.")
    seen = set()
    for row in rows:
        if not isinstance(row, Process) or not isinstance(row.name, str) or not row.name.strip():
            raise ModelError(f"Each process is a Process(name, rate, coefficients), not {row!r}.")
        if row.name in seen:
            raise ModelError(f"Two processes are named '{row.name}'.")
        seen.add(row.name)
    return rows


def _label(name: str, entry: Any) -> Label:
    parts = (entry,) if isinstance(entry, str) else entry
    if not isinstance(parts, tuple | list) or len(parts) > 2 or not all(isinstance(p, str) for p in parts):
        raise ModelError(f"{name} is described by a unit and a meaning, both as text, not by {entry!r}.")
    return Label(*parts)


def _parameter(name: str, entry: Any) -> tuple[float, Label]:
    value, *label = entry if isinstance(entry, tuple | list) and entry else (entry,)
    return number(value, f"The parameter {name}"), _label(name, label)


def _in_order(terms: Mapping[str, TextFormula]) -> list[str]:
    """Each term after those that it uses."""
    graph = {name: [used for used in formula.names if used in terms] for name, formula in terms.items()}
    try:
        return list(graphlib.TopologicalSorter(graph).static_order())
    except graphlib.CycleError as error:
        raise ModelError(f"The terms define each other in a circle: {' -> '.join(error.args[1])}.") from None
