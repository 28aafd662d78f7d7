"""Many starts of a PEtab problem by pyPESTO with AMICI and fides. It prints its results as one last line of JSON."""

import json
import logging
import sys
import tempfile
import time

import numpy as np
import petab.v1
import pypesto.optimize
import pypesto.petab

if __name__ == "__main__":
    path, starts, *seeds = sys.argv[1:]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        importer = pypesto.petab.PetabImporter(petab.v1.Problem.from_yaml(path), output_folder=folder)
        problem = importer.create_problem()
        compiling, runs = time.perf_counter() - began, []
        for seed in seeds:
            np.random.seed(int(seed))
            began, optimizer = time.perf_counter(), pypesto.optimize.FidesOptimizer(verbose=logging.ERROR)
            result = pypesto.optimize.minimize(problem, optimizer, int(starts), progress_bar=False)
            runs.append([list(result.optimize_result.fval), time.perf_counter() - began])
    print(json.dumps([compiling, runs]))
