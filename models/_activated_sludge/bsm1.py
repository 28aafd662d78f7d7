"""The IWA Benchmark Simulation Model No. 1 in open loop (Gernaey et al. 2014): five ASM1 tanks and a settler."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import pyomoed as oed
from pyomoed.bioprocess import Plant
from pyomoed.models._activated_sludge.asm1 import SOLIDS, asm1_matrix
from pyomoed.models._activated_sludge.influent import CONSTANT, WASTE_FLOW, Influent, profiles

_VOLUMES = (1000, 1000, 1333, 1333, 1333)  # m3
_KLA = (0, 0, 240, 240, 84)  # 1/d
# The published steady state under the constant influent, from tank 1 to tank 5.
_TANKS = {
    "S_I": (30, 30, 30, 30, 30),
    "S_S": (2.8082, 1.4588, 1.1495, 0.99532, 0.88949),
    "X_I": (1149.1, 1149.1, 1149.1, 1149.1, 1149.1),
    "X_S": (82.135, 76.386, 64.855, 55.694, 49.306),
    "X_BH": (2551.8, 2553.4, 2557.1, 2559.2, 2559.3),
    "X_BA": (148.39, 148.31, 148.94, 149.53, 149.8),
    "X_P": (448.85, 449.52, 450.42, 451.31, 452.21),
    "S_O": (0.0042984, 6.3132e-05, 1.7184, 2.4289, 0.49094),
    "S_NO": (5.3699, 3.662, 6.5409, 9.299, 10.415),
    "S_NH": (7.9179, 8.3444, 5.5479, 2.9674, 1.7333),
    "S_ND": (1.2166, 0.88206, 0.82889, 0.76679, 0.68828),
    "X_ND": (5.2849, 5.0291, 4.3924, 3.879, 3.5272),
    "S_ALK": (4.9277, 5.0802, 4.6748, 4.2935, 4.1256),
}
_SETTLER_SOLIDS = (12.49695, 18.113213, 29.540227, 68.978051, *5 * [356.074706], 6393.984421)  # from the top


def bsm1(influent: Influent | None = None, *, smoothing: float = 0.0) -> oed.Model:
    """The benchmark plant at its steady state: 145 states, in g/m3, m3/d and days.

    Outputs are named as in `tank3.S_NH`, `settler.TSS[10]` and `effluent[S_NH]`. The inputs are `Q_influent`,
    `influent[S_NH]` and the other 12 concentrations, `tank1.KLa` to `tank5.KLa`, `Q_internal`, `Q_return` and
    `Q_waste`.

    Parameters
    ----------
    influent : DataFrame, FilePath, dict or array, optional
        A table or a file with `time` (d) and any of `Q`, `S_I`, ..., `S_ALK`, or a DataFrame of one of the
        benchmark's files without headings. It is interpolated linearly, and what it leaves out keeps its value in the
        constant influent, which is the default. TSS and temperature are ignored.
    smoothing : float
        Rounds the kink in the settler's flux; see `Plant.add_settler`.

    Returns
    -------
    Model
        The five tanks and the settler.

    Raises
    ------
    DataError
        The influent lacks a column, or holds something other than numbers.
    """
    feed: dict[str, Any] = dict(CONSTANT) if influent is None else profiles(influent)[0]
    plant = Plant(asm1_matrix(), time_unit="d", volume_unit="m**3")
    tanks = []
    for i, (volume, kla) in enumerate(zip(_VOLUMES, _KLA)):
        initial = {name: row[i] for name, row in _TANKS.items()}
        tanks.append(plant.add_tank(f"tank{i + 1}", volume=volume, initial=initial))
        plant.aerate(tanks[-1], "S_O", kla=kla, saturation=8)
    solubles = {name: row[-1] for name, row in _TANKS.items() if name not in SOLIDS}
    settler = plant.add_settler(
        "settler",
        area=1500,
        height=4,
        solids=SOLIDS,
        initial={"TSS": _SETTLER_SOLIDS, **solubles},
        smoothing=smoothing,
    )
    plant.add_feed("influent", tanks[0], flow=feed.pop("Q"), concentrations=feed)
    for source, target in pairwise([*tanks, settler]):
        plant.connect(source, target)
    plant.connect(tanks[-1], tanks[0], flow=55338, name="internal")
    plant.connect(settler, tanks[0], flow=18446, name="return")
    plant.add_outlet("waste", settler, flow=WASTE_FLOW)
    plant.add_outlet("effluent", settler)
    return plant.model()


def bsm1_experiment(influent: Influent | None = None, *, duration: float | None = None) -> oed.Experiment:
    """Readings every 15 minutes of nitrate in tank 2, oxygen in tank 5, and the effluent's ammonium and nitrate.

    Parameters
    ----------
    influent : DataFrame, FilePath, dict or array, optional
        A table as for `bsm1`. It replaces the model's own influent.
    duration : float, optional
        The length in days. By default it is that of the table, and without a table 1.

    Returns
    -------
    Experiment
        An experiment without blanks.

    Raises
    ------
    DataError
        The influent lacks a column, or holds something other than numbers.
    """
    inputs, end = {}, 0.0
    if influent is not None:
        feed, end = profiles(influent)
        inputs = {"Q_influent" if name == "Q" else f"influent[{name}]": value for name, value in feed.items()}
    errors = {"tank2.S_NO": 0.5, "tank5.S_O": 0.25, "effluent[S_NH]": 0.5, "effluent[S_NO]": 0.5}
    return oed.Experiment(
        duration=(end or 1.0) if duration is None else duration,
        inputs=inputs,
        measurements=[
            oed.Measurement(name, times=oed.Every(1 / 96), noise=oed.Noise(absolute=error))
            for name, error in errors.items()
        ],
    )
