"""The petab library's checks. Its messages are passed on, with the file and the line."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from typing import Any

import pandas as pd
from petab import v1, v2
from petab.v1.models.sbml_model import SbmlModel

from pyomoed.errors import DataError, listing
from pyomoed.interchange.petab.files import Files
from pyomoed.interchange.petab.tables import Table

_FAULTS = (
    AssertionError,
    ValueError,
    KeyError,
    TypeError,
    AttributeError,
    NotImplementedError,
    RecursionError,
)
_TOPICS = {"Measure": "measurement", "Overrides": "measurement", "Param": "parameter", "Prior": "parameter"}
_TOPICS |= {
    "Observable": "observable",
    "Condition": "condition",
    "Experiment": "experiment",
    "Mapping": "mapping",
}


def _message(error: Exception | str) -> str:
    lines = (line for line in str(error).splitlines() if "errors.pydantic.dev" not in line)
    return " ".join(" ".join(lines).split())[:600]


def _checked(table: Table, check: Callable[[pd.DataFrame], Any]) -> Any:
    """What `check` makes of a table. If it fails, the place is the first row with which it does."""

    def fault(count: int) -> str | None:
        try:
            check(table.frame(count))
        except _FAULTS as error:
            return _message(error)
        return None

    try:
        return check(table.frame())
    except _FAULTS as error:
        message, place = _message(error), listing(table.paths)
    count = 1 + bisect_left(range(1, len(table.rows)), True, key=lambda count: fault(count) == message)
    if table.rows and not fault(count - 1):
        place = table.rows[count - 1].place
    raise DataError(f"{place} is not valid PEtab: {message}")


def validate(files: Files, document: Any) -> None:
    """`document` is libsbml's, and is valid."""
    (_first_version if files.version == 1 else _second_version)(files, SbmlModel(sbml_document=document))


def _first_version(files: Files, model: SbmlModel) -> None:
    def checked(kind: str, *checks: Callable[[pd.DataFrame], Any]) -> pd.DataFrame:
        def check(frame: pd.DataFrame) -> pd.DataFrame:
            frame = getattr(v1, f"get_{kind}_df")(frame)
            for own in checks:
                own(frame)
            return frame

        return _checked(files.tables[kind], check)

    observables = checked("observable", v1.check_observable_df)
    conditions = checked("condition", lambda frame: v1.check_condition_df(frame, model, observables))
    measurements = checked(
        "measurement",
        lambda frame: v1.check_measurement_df(frame, observables),
        lambda frame: v1.assert_measurement_conditions_present_in_condition_table(frame, conditions),
    )
    checked("parameter", v1.check_parameter_df)
    checked(
        "parameter",
        lambda frame: v1.check_parameter_df(frame, model, observables, measurements, conditions),
        lambda frame: v1.assert_model_parameters_in_condition_or_parameter_table(model, conditions, frame),
    )


def _second_version(files: Files, model: SbmlModel) -> None:
    tables = {
        f"{kind}_tables": [_checked(table, getattr(v2.core, f"{kind.title()}Table").from_df)]
        for kind, table in files.tables.items()
        if table.rows
    }
    problem = v2.Problem(models=[model], **tables)
    for task in problem.validation_tasks:
        if isinstance(task, (v2.lint.CheckModel, v2.lint.CheckProblemConfig)):
            continue
        for issue in problem.validate([task]):
            if issue.level >= v2.lint.ValidationIssueSeverity.ERROR:
                kinds = [kind for word, kind in _TOPICS.items() if word in type(task).__name__]
                paths = dict.fromkeys(path for kind in kinds for path in files.tables[kind].paths)
                raise DataError(
                    f"{listing(paths or [files.path])} is not valid PEtab: {_message(issue.message)}"
                )
