"""Petersen matrices, the tanks and plants that hold them, and elemental balances of measured rates.

Read in this order:

- `petersen`: a matrix of processes and components, checked for conservation.
- `conservation`: the coefficients of a matrix that follow from conservation.
- `matrix_file`: reading a matrix from a CSV file or a workbook.
- `plant`: joining tanks and settlers by streams into one Pyomo model.
- `vessels` and `settler`: the equations of a stirred tank and of a layered settler.
- `blocks`: adding parameters, states and equations to the plant's Pyomo blocks.
- `compounds`: chemical formulas and their degree of reduction.
- `reconciliation`: completing and testing measured rates by elemental balances.
"""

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
