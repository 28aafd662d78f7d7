"""A seed gives the same result on any executor. The models here have lambda rules."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace

import pandas as pd
import pytest
from blocks import series

import pyomoed as oed
from pyomoed import Experiment, Free, Measurement
from pyomoed.solvers.executors import workers

RATES = ["k1", "k2"]
BLANK = Experiment(
    duration=12,
    pulses=oed.Pulse("A", amount=1, time=Free(0, 8)),
    measurements=Measurement("B", times=oed.Samples(2)),
)
GRID = Experiment(duration=12, measurements=Measurement("B", times=oed.Samples(3, among=range(13))))
DONE = Experiment(
    duration=12, measurements=Measurement("B", times=oed.Every(1), noise=oed.Noise(absolute=0.02))
)


def everything(executor):
    model, options = series(), {"executor": executor}
    data = oed.Dataset(oed.synthetic_data(model, DONE), DONE)
    fit = oed.estimate(model, data, RATES, starts=3, **options)
    worst = oed.Maximin(pd.DataFrame({"k1": [0.5, 0.9, 0.7]}))
    own = oed.Maximise(lambda trial: trial.information.criterion("E"))
    found = [
        oed.design_experiment(model, BLANK, RATES, starts=6, seed=3, **options).variables,
        oed.design_experiment(
            model, BLANK, RATES, criterion=own, genetic=oed.Genetic(population=20, generations=3), **options
        ).variables,
        oed.design_experiment(model, BLANK, RATES, robust=worst, starts=2, **options).variables,
        oed.design_experiment(
            model, GRID, RATES, robust=oed.Expected({"k1": (0.5, 0.9)}, samples=5), **options
        ).information.matrix,
        oed.design_experiment(
            model, replace(GRID, pulses=BLANK.pulses), RATES, starts=6, **options
        ).variables,
        fit.values,
        oed.bootstrap(fit, 30, **options).samples,
        oed.profile_likelihood(fit, **options).intervals,
        oed.prediction_bands(model, DONE, fit, method="monte-carlo", samples=60, times=[3], **options).table,
    ]
    return [table.to_numpy().tolist() for table in found]


@pytest.fixture(scope="module")
def serial():
    return everything(None)


def test_local_processes_and_threads(serial):
    assert everything(2) == serial
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert everything(pool) == serial
    with ThreadPoolExecutor(2) as pool:
        assert everything(pool) == serial


def test_a_dask_cluster_that_loses_a_worker(serial):
    distributed = pytest.importorskip("distributed")
    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 50,
    }
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster) as client:
        victim, submit, submitted = min(client.run(os.getpid).values()), client.submit, []

        def submit_and_kill(*arguments, **options):
            submitted.append(submit(*arguments, **options))
            if len(submitted) == 7:  # among the starts of a design
                os.kill(victim, signal.SIGKILL)
            return submitted[-1]

        client.submit = submit_and_kill
        assert everything(client) == serial
        assert victim not in client.run(os.getpid, on_error="ignore").values()


def test_a_posterior_is_the_same_on_two_processes():
    pytest.importorskip("emcee")
    model = series()
    fit = oed.estimate(model, oed.Dataset(oed.synthetic_data(model, DONE), DONE), RATES)
    with pytest.warns(oed.PyomoedWarning, match="too short"):
        here, there = (oed.sample_posterior(fit, 32, executor=executor).samples for executor in (None, 2))
    assert here.equals(there)


def test_what_is_no_executor():
    with pytest.raises(oed.ExperimentError, match="executor must be"):
        oed.design_experiment(series(), BLANK, RATES, executor="all")


def test_a_dask_executor_keeps_to_its_workers():
    distributed = pytest.importorskip("distributed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        for address in client.nthreads():
            with workers(None, client.get_executor(workers=[address])) as pool:
                assert set(pool.map(lambda *_: distributed.get_worker().address, range(20))) == {address}
