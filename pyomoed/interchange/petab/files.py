"""The files of a PEtab problem, as its YAML file lists them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jsonschema
import yaml
from petab.v1.yaml import validate_yaml_syntax

from pyomoed.data.decoding import decode
from pyomoed.errors import DataError, ModelError, listing, warn
from pyomoed.interchange.petab.tables import Table, read_tables
from pyomoed.storage.files import read_bytes

MOST_BYTES, DEEPEST, MOST_FILES = 200_000, 20, 1_000
# The kinds of table, each with the headings that the two versions define.
_KINDS = {
    "parameter": "parameterId parameterScale lowerBound upperBound nominalValue estimate objectivePriorType "
    "objectivePriorParameters priorDistribution priorParameters",
    "observable": "observableId observableFormula observableTransformation observablePlaceholders noiseFormula "
    "noiseDistribution noisePlaceholders",
    "measurement": "observableId preequilibrationConditionId simulationConditionId experimentId time measurement "
    "observableParameters noiseParameters",
    "condition": "conditionId conditionName targetId targetValue",
    "experiment": "experimentId time conditionId",
    "mapping": "petabEntityId modelEntityId",
}


@dataclass(frozen=True)
class Files:
    """`tables` has one entry for each kind, such as "condition", which may have no files."""

    path: Path
    version: int
    model: Path
    tables: dict[str, Table]


def _settings(path: Path) -> dict[str, Any]:
    """The content of the YAML file, once the library's schema has accepted it."""
    try:
        if len(content := read_bytes(path)) > MOST_BYTES:
            raise DataError(f"It is larger than {MOST_BYTES / 1e3:g} kB.")
        text, depth = decode(content, None), 0
        for event in yaml.parse(text):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > DEEPEST or isinstance(event, yaml.AliasEvent):
                raise DataError(f"It uses an alias, or is over the limit of {DEEPEST} nested levels.")
        settings = yaml.safe_load(text)
        if not isinstance(settings, dict) or "format_version" not in settings:
            raise DataError("It has no format_version, so it is not the YAML file of a PEtab problem.")
        validate_yaml_syntax(settings)
    except jsonschema.ValidationError as error:
        raise DataError(f"{path} is not valid PEtab. At {error.json_path}: {error.message:.300}") from None
    except (DataError, yaml.YAMLError, ValueError, TypeError, AttributeError) as error:
        raise DataError(f"Cannot read {path}. {' '.join(str(error).split())}") from None
    return settings


def read_files(path: Path) -> Files:
    settings = _settings(path)
    version = int(str(settings["format_version"]).partition(".")[0])
    if needed := [
        name for name, own in (settings.get("extensions") or {}).items() if own.get("required", True)
    ]:
        raise ModelError(f"{path} needs the PEtab extension {listing(needed)}, which is not supported.")
    if version == 1:
        models = [name for problem in settings["problems"] for name in problem["sbml_files"]]
        settings = {"parameter_files": settings["parameter_file"], **next(iter(settings["problems"]), {})}
    else:
        if others := {own["language"] for own in settings["model_files"].values()} - {"sbml"}:
            raise ModelError(f"{path} has a model in {listing(others)}. Only SBML is supported.")
        models = [own["location"] for own in settings["model_files"].values()]
    if len(models) != 1:
        raise ModelError(f"{path} has {len(models)} models. Only a problem with one is supported.")

    def located(names: Any) -> list[Path]:
        names = [names] if isinstance(names, str) else names or []
        if len(names) > MOST_FILES:
            raise DataError(f"{path} is over the limit of {MOST_FILES:,} files of one kind.")
        for name in (name for name in names if "://" in name):
            raise DataError(
                f"{path} lists {name:.200}, and nothing is fetched over a network. Put that file beside it."
            )
        return [path.parent / name.replace("\\", "/") for name in names]

    tables = {
        kind: read_tables(located(settings.get(f"{kind}_files")), own.split()) for kind, own in _KINDS.items()
    }
    tables["measurement"] = _with_values(tables["measurement"], path)
    return Files(path, version, located(models)[0], tables)


def _with_values(table: Table, path: Path) -> Table:
    """Without the rows that are still to be measured."""
    rows = [row for row in table.rows if "measurement" in row.cells]
    if not rows:
        raise DataError(f"The tables of {path} have no value in a column 'measurement'.")
    if left := [row for row in table.rows if "measurement" not in row.cells]:
        warn(f"{len(left)} rows have no measured value, and are left out. The first is {left[0].place}.")
    return table._replace(rows=rows)
