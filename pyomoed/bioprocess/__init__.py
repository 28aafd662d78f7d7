"""Petersen matrices, the tanks and plants that hold them, and elemental balances of measured rates."""

from pyomoed.bioprocess.compounds import degree_of_reduction
from pyomoed.bioprocess.matrix_file import read_petersen
from pyomoed.bioprocess.petersen import Petersen, Process
from pyomoed.bioprocess.plant import Plant
from pyomoed.bioprocess.reconciliation import Reconciliation, reconcile

__all__ = [
    "Petersen",
    "Plant",
    "Process",
    "Reconciliation",
    "degree_of_reduction",
    "read_petersen",
    "reconcile",
]
