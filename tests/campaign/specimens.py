"""One of each thing that can be saved. Run as a script, it writes the fixtures of a new format into a folder."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import tank
from blocks import decay, series

import pyomoed as oed


def experiment():
    dose = oed.Free(0, 5, start=1 / 3, name="dose")
    samples = oed.Samples(oed.Free(1, 3), among=[1, 2, 3, 4], avoid=[(1.5, 2.5)])
    return oed.Experiment(
        duration=oed.Free(5, 6, step=0.5),
        initial={"x": (5 - dose) / 3.2},
        inputs={"u": oed.Steps([dose, oed.Choice([0, 1])], [2]), "v": oed.Ramps([0, 1e-300])},
        pulses=oed.Pulse("x", amount=dose**2, time=1, width=0.1),
        conditions={"température": 20},
        measurements=[
            oed.Measurement(
                ["x", "y"], times=samples, noise=[tank.NOISE] * 2, correlation=[[1, 0.3], [0.3, 1]]
            ),
            oed.Measurement(oed.Choice(["x", "y"]), times=samples, detection_limit=0.1, optional=True),
            oed.Measurement("y", times=oed.Every(0.5), noise=oed.Noise(relative=0.1), cost=2),
        ],
        limits=oed.Limit("x", upper=3, at=4),
        steady_state={"u": 1},
    )


def triggered():
    """An experiment with what format 2 has added."""
    m, level = tank.MODEL.block, oed.Free(0.1, 1, name="level")
    parameter = m.component(tank.NAMES[0])
    return oed.Experiment(
        duration=5,
        pulses=[
            oed.Pulse("x", amount=level * parameter + 1, time=oed.When("x", below=level)),
            oed.Pulse("x", to="x", time=1 + parameter),
        ],
    )


def batches():
    """A fit with what format 2 has added. Its simulated data decay at a rate of 0.5 from starts of 2.2 and 4.4."""
    times, random, data = np.arange(1.0, 9), np.random.default_rng(0), []
    for name, start in {"low": 2, "high": 4}.items():
        table = pd.DataFrame({"time": times, "x": 1.1 * start * np.exp(random.normal(-0.5 * times, 0.02))})
        data.append(
            oed.Dataset(table, oed.Experiment(initial={"x": start}), noise=oed.Noise(log=0.1), name=name)
        )
    return oed.estimate(decay(), data, ["k", "x(0)"], per_experiment="x(0)", variance="parts", starts=2)


def varied():
    """A fit, a design and a rehearsal for simulated batches whose starts differ and whose errors drift."""
    noise, variation = oed.Noise(log=0.05, correlation_time=0.5, independent=0.2), {"x(0)": 0.3}
    run = oed.Experiment(measurements=oed.Measurement("x", times=np.arange(40) / 10, noise=noise), repeats=5)
    data = oed.split_table(
        decay(), oed.synthetic_data(decay(), run, variation=variation), "batch", noise=noise
    )
    fit = oed.estimate(decay(), data, ["k", "x(0)"], variation=variation, variance="parts")
    assay = oed.Measurement("x", times=oed.Samples(2, among=[0, 1, 2]), noise=noise)
    blank = oed.Experiment(duration=2, measurements=assay, repeats=oed.Free(1, 9), cost=2)
    design = oed.design_experiment(decay(), blank, ["k", "x(0)"], values=fit.values, prior=fit, budget=7)
    return {
        "blank": blank,
        "fit": fit,
        "design": design,
        "rehearsal": oed.rehearse(decay(), design, samples=10),
    }


def bench():
    """A design with units, a name, a logged input, withdrawals, its rounding and its fragility."""
    model = oed.Model(tank.MODEL.block, inputs=["u"], time_unit="h", units={"x": "l", "u": "l/h", "k": "1/h"})
    log = pd.DataFrame({"time": [0, 60], "u": [2000, 0]})
    feed = oed.Steps.from_table(log, "u", units={"time": "min", "u": "ml/h"})
    assay = oed.Measurement("x", times=[1, oed.Free(1.5, 6)], noise=tank.NOISE, withdraws={"x": 0.1})
    experiment = oed.Experiment(name="left", duration=6, inputs={"u": feed}, measurements=assay)
    return oed.design_experiment(model, experiment, tank.NAMES, values={"k": 0.7}, starts=1)


def questions():
    """What can be asked around a fit. The simulated data have a replicate, an outlier and a start that the model lacks."""
    model, names, times = series(), ["k1", "k2"], [1, 1, *range(2, 14)]
    run = oed.Experiment(
        measurements=oed.Measurement(["A", "B"], times=times, noise=oed.Noise(absolute=0.01))
    )
    table = oed.synthetic_data(model, run, values={"A(0)": 1.02})
    table.loc[5, "B"] += 0.1
    fit = oed.estimate(model, data := oed.Dataset(table, run), names)
    only_b = oed.Experiment(measurements=oed.Measurement("B", times=[9]))
    harvest = oed.Experiment(duration=oed.Free(1, 9))
    return {
        "fit": fit,
        "derived": oed.derived_quantities(fit, "k1 / k2"),
        "linear": oed.derived_quantities(fit, ["k1 / k2", "B"], profile=False),
        "folds": oed.cross_validate(fit, folds=3),
        "members": oed.pareto_fits(fit, points=3),
        "recursive": oed.estimate_recursively(model, data, names),
        "twins": oed.find_twins(model, only_b, [*names, "A(0)"], starts=0),
        "sobol": oed.global_sensitivity(model, only_b, {"k1": (0.5, 1), "k2": (0.1, 0.3)}, samples=8),
        "morris": oed.global_sensitivity(model, run, {"k1": (0.5, 1)}, method="morris", samples=4),
        "bends": oed.inflection_points(pd.Series(np.tanh(np.arange(-10, 11) / 3), name="y")),
        "harvest": oed.design_experiment(model, harvest, criterion=oed.Maximise("B"), starts=1),
    }


def results(folder):
    strategy = oed.Combined(then=oed.AntiCorrelation(options=tank.QUICK))
    campaign = tank.campaign(folder, strategy=strategy).run(tank.Counting())
    arguments = (tank.MODEL, tank.blanks(2), tank.NAMES)
    return {
        "experiment": experiment(),
        "triggered": triggered(),
        "batches": batches(),
        "bench": bench(),
        "varied": varied(),
        "questions": questions(),
        "design": oed.design_experiment(*arguments, starts=1),
        "fit": campaign.fit,
        "front": oed.pareto_front(*arguments, objectives=["D", "modE"], points=3, method="epsilon"),
        "campaign": campaign,
    }


if __name__ == "__main__":
    import tempfile

    target = Path(sys.argv[1])
    with tempfile.TemporaryDirectory() as scratch:
        for name, result in results(scratch).items():
            if name != "campaign":
                oed.save(result, target / f"{name}.json")
    # A journal with one finished round, and a second whose data are awaited.
    driven = tank.campaign(
        target / "journal", strategy=oed.Combined(then=oed.AntiCorrelation(options=tank.QUICK))
    )
    while (request := driven.ask()).round == 1:
        driven.tell(request.id, tank.Counting().run(request))
    (target / "journal/campaign.lock").unlink(missing_ok=True)
