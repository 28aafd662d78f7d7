"""Ready-made models. Each function returns a `Model`, and its `_experiment` twin a typical experiment.

Each file stands alone. Read first those in plain Pyomo:

- `_respirometer`: oxygen uptake with Monod kinetics, the smallest model.
- `_chemostat` and `_fed_batch`: Monod growth in a continuous and in a fed-batch reactor.
- `_reactor`: two reactions in series, with Arrhenius kinetics.
- `_column`: a distillation column, for large designs with limits.

Then `_tables`, which builds Pyomo components from tables, and the models that use it:

- `_respirometric`: four models of the oxygen uptake rate.
- `_one_step_nitrification`: ammonium oxidation in a respirometer.
- `_am2`: anaerobic digestion.
- `_microalgae`: growth and lipid storage.

Last, those that are built from Petersen matrices:

- `_two_step_nitrification`: ammonium and nitrite oxidation.
- `_activated_sludge`: ASM1, ASM2d and two plants.
"""

from pyomoed.models._activated_sludge.asm1 import asm1, asm1_experiment, asm1_matrix
from pyomoed.models._activated_sludge.asm2d import asm2d, asm2d_experiment, asm2d_matrix
from pyomoed.models._activated_sludge.bsm1 import bsm1, bsm1_experiment
from pyomoed.models._activated_sludge.sbr import SBR_KINETIC_PARAMETERS, SBR_PARAMETERS, sbr, sbr_experiment
from pyomoed.models._am2 import AM2_INITIAL_ESTIMATE, AM2_PARAMETERS, am2, am2_experiment
from pyomoed.models._chemostat import chemostat, chemostat_experiment
from pyomoed.models._column import COLUMN_PARAMETERS, column, column_experiment
from pyomoed.models._fed_batch import fed_batch, fed_batch_experiment
from pyomoed.models._microalgae import (
    MICROALGAE_INITIAL_ESTIMATE,
    MICROALGAE_PARAMETERS,
    microalgae,
    microalgae_experiment,
)
from pyomoed.models._one_step_nitrification import one_step_nitrification, one_step_nitrification_experiment
from pyomoed.models._reactor import reactor, reactor_experiment
from pyomoed.models._respirometer import respirometer, respirometer_experiment
from pyomoed.models._respirometric import (
    double_monod,
    double_monod_experiment,
    exponential,
    exponential_experiment,
    modified_asm1,
    modified_asm1_experiment,
    single_monod,
    single_monod_experiment,
)
from pyomoed.models._two_step_nitrification import two_step_nitrification, two_step_nitrification_experiment

__all__ = [
    "AM2_INITIAL_ESTIMATE",
    "AM2_PARAMETERS",
    "COLUMN_PARAMETERS",
    "MICROALGAE_INITIAL_ESTIMATE",
    "MICROALGAE_PARAMETERS",
    "SBR_KINETIC_PARAMETERS",
    "SBR_PARAMETERS",
    "am2",
    "am2_experiment",
    "asm1",
    "asm1_experiment",
    "asm1_matrix",
    "asm2d",
    "asm2d_experiment",
    "asm2d_matrix",
    "bsm1",
    "bsm1_experiment",
    "chemostat",
    "chemostat_experiment",
    "column",
    "column_experiment",
    "double_monod",
    "double_monod_experiment",
    "exponential",
    "exponential_experiment",
    "fed_batch",
    "fed_batch_experiment",
    "microalgae",
    "microalgae_experiment",
    "modified_asm1",
    "modified_asm1_experiment",
    "one_step_nitrification",
    "one_step_nitrification_experiment",
    "reactor",
    "reactor_experiment",
    "respirometer",
    "respirometer_experiment",
    "sbr",
    "sbr_experiment",
    "single_monod",
    "single_monod_experiment",
    "two_step_nitrification",
    "two_step_nitrification_experiment",
]
