"""Campaigns that also choose: among models, among parameters, and under uncertainty."""

import numpy as np
import pyomo.environ as pyo
import pytest
import tank
from blocks import block
from tank import MODEL, NAMES, QUICK, TRUE, Counting, blanks, campaign

import pyomoed as oed


def variant(rate, states=None, **parameters):
    m = block(states=states or {"x": 0.0}, **parameters)
    m.u = pyo.Var(m.t, initialize=0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m, m.x[t], m.u[t]))
    return oed.Model(m, inputs=["u"])


def test_rivals_are_told_apart_and_then_the_winner_is_calibrated(tmp_path):
    second = variant(lambda m, x, u: m.gain * u - m.heat * m.c * x * x, c=0.3, gain=1.0, heat=1.0)
    rivals = [
        oed.Rival(second, ["c", "gain"], name="second order"),
        oed.Rival(MODEL, NAMES, name="first order"),
    ]
    experiment, laboratory = (
        blanks(conditions={"heat": 1}),
        Counting(variant(lambda m, x, u: 1.5 * u - 0.8 * m.heat * x, heat=1.0), None),
    )
    for rounds in (1, 2, 3):
        result = campaign(tmp_path, rivals, experiment, None, stop=oed.Stop(rounds=rounds)).run(laboratory)
    strategies = list(result.history["strategy"])
    assert (strategies[0], strategies[-1]) == ("discrimination", "sequential")
    assert result.rounds[strategies.index("sequential") - 1].probabilities["first order"] >= 0.99
    assert result.rounds[-1].rival == "first order" and len(result.fit.residuals) == 18
    assert dict(result.fit.values) == pytest.approx(TRUE, rel=0.05)
    assert len(result.plot().axes) == 3


def test_a_target_does_not_end_the_campaign_while_the_rivals_are_alike(tmp_path):
    rivals = [oed.Rival(MODEL, NAMES, name=name) for name in ("one", "twin")]
    result = campaign(tmp_path, rivals, parameters=None, stop=oed.Stop(interval=0.9, rounds=2)).run(
        Counting()
    )
    assert result.reason == "budget" and "not yet told apart" in result.message
    assert list(result.rounds[-1].probabilities) == pytest.approx([0.5, 0.5])


def test_the_subset_is_selected_anew_in_each_round(tmp_path):
    """`late` has no effect until the second input is used."""
    m = block(states={"x": 0.0}, k=0.5, gain=1.0, late=0.5)
    m.u, m.v = pyo.Var(m.t, initialize=0), pyo.Var(m.t, initialize=0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.gain * m.u[t] + m.late * m.v[t] - m.k * m.x[t])
    model, names = oed.Model(m, inputs=["u", "v"]), [*NAMES, "late"]
    laboratory, first = Counting(model, {**TRUE, "late": 2}), blanks()
    options = {"select": {"limit": 50}, "fit_options": {"bounds": {"late": (0, 5)}}}
    result = campaign(tmp_path, model, first, names, stop=oed.Stop(rounds=1), **options).run(laboratory)
    assert list(result.fit.values.index) == NAMES and "late could not be selected" in str(result)
    second = oed.Experiment(
        duration=6, inputs={**first.inputs, "v": oed.Free(0, 1)}, measurements=first.measurements
    )
    result = campaign(tmp_path, model, second, names, **options).run(laboratory)
    assert dict(result.fit.values) == pytest.approx({**TRUE, "late": 2}, rel=0.1)
    before = result.rounds[0].fit.values
    earlier = tank.information(result.datasets[0].experiment.inputs["u"].values, *before)
    alone = oed.fisher_information(model, result.datasets[1].experiment, names, values=before).matrix
    assert (result.rounds[1].design.information.matrix - alone).to_numpy() == pytest.approx(
        np.pad(earlier, (0, 1)), abs=0.05
    )


def test_robust_design_follows_the_latest_fit(tmp_path):
    seen = []

    def robust(fit):
        seen.append(fit.values["k"])
        return oed.Expected(fit, samples=4)

    result = campaign(tmp_path / "fit", strategy=oed.Sequential(robust=robust, options=QUICK)).run(Counting())
    assert seen == [result.rounds[0].fit.values["k"]]
    assert result.rounds[0].design.meaning != result.rounds[1].design.meaning
    strategy = oed.AntiCorrelation(robust=oed.Maximin({"k": (0.5, 1)}, samples=3), options=QUICK)
    worst = campaign(tmp_path / "box", strategy=strategy).run(Counting())
    assert worst.history["correlation"][2] < worst.history["correlation"][1]
    with pytest.raises(oed.ExperimentError, match="robust"):
        oed.Sequential(robust={"k": (0.5, 1)})
