"""Ready-made models. Each function returns a `Model`, and its `_experiment` twin a typical experiment."""

from pyomoed.models._chemostat import chemostat, chemostat_experiment
from pyomoed.models._fed_batch import fed_batch, fed_batch_experiment
from pyomoed.models._reactor import reactor, reactor_experiment
from pyomoed.models._respirometer import respirometer, respirometer_experiment

__all__ = [
    "chemostat",
    "chemostat_experiment",
    "fed_batch",
    "fed_batch_experiment",
    "reactor",
    "reactor_experiment",
    "respirometer",
    "respirometer_experiment",
]
