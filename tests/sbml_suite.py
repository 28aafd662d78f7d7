"""Runs the SBML Test Suite's time courses. As a script it runs all of them, and prints how many end in each way."""

import csv
import io
import os
import sys
import tempfile
import warnings
import zipfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import libsbml
import numpy as np
import pandas as pd

import pyomoed as oed

REFUSED_FEATURES = ("EventWithDelay", "EventPriority", "CSymbolDelay", "FastReaction", "fbc:")


def tags(data):
    """What each case uses, by its number."""
    rows = csv.DictReader(io.StringIO((data / "sbml_test_suite" / "tags.csv").read_text()))
    return {row["case"]: f"{row['components']}, {row['tests']}" for row in rows}


def unpack(data, folder):
    with zipfile.ZipFile(data / "sbml_test_suite" / "cases.zip") as archive:
        archive.extractall(folder)


def _species(path):
    """The compartment of each species, and whether its name means its amount."""
    document = libsbml.readSBMLFromFile(str(path))
    options = libsbml.ConversionProperties()
    options.addOption("flatten comp", True)
    document.convert(options)
    model = document.getModel()
    points = {own.getId() for own in model.getListOfCompartments() if own.getSpatialDimensionsAsDouble() == 0}
    return {
        own.getId(): (own.getCompartment(), own.getHasOnlySubstanceUnits() or own.getCompartment() in points)
        for own in model.getListOfSpecies()
    }


def outcome(folder, path=None):
    """ "right", "refused" or "wrong", and the reason."""
    case, path = folder.name, path or next(folder.glob(f"{folder.name}-sbml-*.xml"))
    lines = (folder / f"{case}-settings.txt").read_text().splitlines()
    settings = {
        key: text.replace(",", " ").split() for key, _, text in (line.partition(":") for line in lines)
    }
    expected = pd.read_csv(folder / f"{case}-results.csv", skipinitialspace=True).rename(columns=str.strip)
    start, duration, steps, absolute, relative = (
        float(settings[key][0]) for key in ("start", "duration", "steps", "absolute", "relative")
    )
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*is not defined at every time")
            model = oed.from_sbml(path)
            course = oed.simulate(model, times=start + duration * np.arange(steps + 1) / steps)
    except oed.PyomoedError as error:
        return "refused", str(error).replace(str(path), path.name)

    def column(name):
        return course[name].to_numpy() if name in course else np.full(len(course), model.dae.values[name])

    species = _species(path)
    for position, name in enumerate(settings["variables"], 1):
        found, wanted = column(name), expected.iloc[:, position].to_numpy(float)
        if name in species and (name in settings["amount"]) != species[name][1]:
            size = column(species[name][0])
            found = found / size if species[name][1] else found * size
        if not (agree := np.isclose(found, wanted, relative, absolute, equal_nan=True)).all():
            row = agree.argmin()
            return "wrong", f"{name} at t = {course.index[row]:g} is {found[row]:g}, and not {wanted[row]:g}"
    return "right", ""


def main():
    data, counts = Path(os.environ["PYOMOED_REFERENCE_DATA"]), Counter()
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2) as pool:
        unpack(data, folder)
        cases = tags(data)
        for case, (verdict, reason) in zip(cases, pool.map(outcome, [Path(folder, case) for case in cases])):
            is_supported = not any(feature in cases[case] for feature in REFUSED_FEATURES)
            counts["without refused features" if is_supported else "with them", verdict] += 1
            if verdict == "wrong" or (is_supported and verdict != "right"):
                print(case, verdict, reason, flush=True)
    for (group, verdict), count in sorted(counts.items()):
        print(f"Cases {group}: {count} {verdict}")
    return any(verdict == "wrong" for _, verdict in counts)


if __name__ == "__main__":
    sys.exit(main())
