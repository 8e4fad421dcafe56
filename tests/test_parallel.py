"""Workers, a Dask cluster on loopback, progress, Ctrl-C, and refusals under a memory cap."""

import io
import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import psutil
import pytest
import sklearn
from distributed import Client, LocalCluster
from sklearn.linear_model import LinearRegression

import guardstats
from guardstats import _parallel, simulation
from guardstats._memory import Memory
from guardstats._parallel import run_tasks
from guardstats.evaluation import backtest
from guardstats.exceptions import InputError
from tests.samples import FORMULA, assert_same, clinics, fit, model

posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and resource limits")


def replication(seed):
    return [fit(clinics(seed % 5)).params.to_dict()]


def everything(n_jobs):
    years = clinics().assign(year=np.repeat(np.arange(4), 200))
    scores = backtest(FORMULA, years, domain="year", targets=2, n_splits=3, n_jobs=n_jobs)
    table = model(clinics(n=8_000)).fit(n_jobs=n_jobs).summary_frame()
    return scores, table, simulation.replicate(replication, 3, n_jobs=n_jobs)


def assert_all_equal(left, right):
    for pair in zip(left, right, strict=True):
        pd.testing.assert_frame_equal(*pair, check_exact=True)


@pytest.fixture(scope="module")
def serial():
    return everything(1)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


def test_several_workers_give_the_numbers_of_one(serial):
    assert_all_equal(everything(2), serial)
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert_all_equal(everything(None), serial)


def test_dask_gives_the_numbers_of_one_worker(serial, client):
    with joblib.parallel_config(backend="dask"):
        assert_all_equal(everything(None), serial)
    assert (
        len(client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.transition_log)))
        > 20
    )


def test_a_cluster_of_one_worker_gives_the_same_numbers(data, results):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with (
        Client(n_workers=1, threads_per_worker=1, **options) as single,
        joblib.parallel_config(backend="dask", client=single),
    ):
        assert_same(model(data).fit(), results, rtol=0)


class Parcel:
    """Notes in a folder each time that a process unpacks it."""

    def __init__(self, folder):
        self.folder, self.pool = folder, np.zeros(100_000)

    def __setstate__(self, state):
        vars(self).update(state)
        with open(self.folder / str(os.getpid()), "a") as log:
            log.write("x")


def slow_process_id(parcel, _):
    time.sleep(0.05)
    return os.getpid()


def test_shared_data_go_to_each_dask_worker_once(client, tmp_path):
    tasks, options = (
        [(i,) for i in range(30)],
        {"progress": False, "description": "", "prefer": "threads"},
    )
    with joblib.parallel_config(backend="dask"):
        workers = set(run_tasks(slow_process_id, Parcel(tmp_path), tasks, n_jobs=None, **options))
    assert len(workers) == 2
    # The task that makes the data can be moved, and its first worker then unpacks them twice.
    assert sum(len((tmp_path / str(pid)).read_text()) for pid in workers) <= 3


class Fatal(LinearRegression):
    """Kills the worker that makes the third fit."""

    def __init__(self, folder=None):
        super().__init__()
        self.folder = folder

    def fit(self, x, y):
        for n in range(3):
            try:
                (Path(self.folder) / str(n)).touch(exist_ok=False)
            except FileExistsError:
                continue
            if n == 2:
                os._exit(1)
            break
        return super().fit(x, y)


def test_killing_a_dask_worker_in_mid_run_loses_nothing(client, tmp_path):
    built, before = model(clinics(n=2_000)), set(client.run(os.getpid).values())
    with joblib.parallel_config(backend="dask"):
        survived = built.fit(outcome_learner=Fatal(str(tmp_path)), n_folds=3)
    assert set(client.run(os.getpid).values()) != before
    assert_same(survived, built.fit(outcome_learner=LinearRegression(), n_folds=3), rtol=0)


def test_an_error_on_a_dask_worker_reaches_the_caller(client):
    client.wait_for_workers(2)

    def refuse(seed):
        raise InputError("from the worker")

    with joblib.parallel_config(backend="dask"), pytest.raises(InputError, match="from the worker"):
        simulation.replicate(refuse, 2)


@pytest.mark.parametrize(
    ("terminal", "progress", "delay", "shown"),
    [
        (True, None, 0, True),
        (True, None, 600, False),
        (False, None, 0, False),
        (True, False, 0, False),
        (False, True, 600, True),
    ],
)
def test_the_bar_shows_on_long_work_in_a_terminal_only(
    data, monkeypatch, terminal, progress, delay, shown
):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    monkeypatch.setattr(_parallel, "_BAR_DELAY_SECONDS", delay)
    model(data).fit(progress=progress)
    assert ("Cross-fitting" in sys.stderr.getvalue()) == shown


INTERRUPTED = """
import multiprocessing, signal, time
from guardstats import simulation

def endless(seed):
    print("started", flush=True)
    time.sleep(600)

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    simulation.replicate(endless, 10, n_jobs=2)
except KeyboardInterrupt:
    print("workers left:", len(multiprocessing.active_children()))
"""


@posix
def test_ctrl_c_stops_the_run_and_leaves_no_worker():
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED], stdout=subprocess.PIPE, text=True
    ) as run:
        try:
            run.stdout.readline()
            children = psutil.Process(run.pid).children(recursive=True)
            run.send_signal(signal.SIGINT)
            assert "workers left: 0" in run.communicate(timeout=60)[0]
        finally:
            run.kill()
    alive = psutil.wait_procs(children, timeout=5)[1]
    assert [p for p in alive if p.status() != psutil.STATUS_ZOMBIE] == []


CAPPED = """
import resource, psutil
from tests.samples import *

data = clinics(n=100_000).assign(id=np.arange(400_000))
data["code"] = "p" + data["id"].astype(str)
data["u"], data["v"] = data["id"] % 251, data["id"] % 257
model(data[::100].assign(y=data["bmi"]), "y ~ age + sex")
cap = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for options in (
    {"domain": "id", "target": 0},
    {"domain": "code", "target": "p0"},
    {"formula": "y ~ C(id)"},
    {"formula": "y ~ code"},
    {"auxiliary": "code"},
    {"formula": "bmi ~ C(u):C(v)"},
):
    try:
        model(data, **options)
    except ValueError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_an_id_given_by_mistake_is_refused_under_a_memory_cap():
    lines = subprocess.check_output([sys.executable, "-c", CAPPED], text=True).splitlines()
    assert len(lines) == 6
    assert all("the limit is" in line for line in lines)
    assert all("groups=" in line for line in lines[:5])


def setting(*_):
    return sklearn.get_config()["transform_output"]


@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing"])
def test_scikit_learns_settings_reach_the_workers(backend):
    options = {"n_jobs": 2, "progress": False, "description": "", "prefer": "threads"}
    with joblib.parallel_config(backend=backend), sklearn.config_context(transform_output="pandas"):
        assert list(run_tasks(setting, None, [(), ()], **options)) == ["pandas"] * 2


def test_the_multiprocessing_backend_gives_the_same_numbers(data):
    options = {"outcome_learner": LinearRegression(), "bias_correction": True}
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        pooled = model(data).fit(**options)
    assert_same(pooled, model(data).fit(**options), rtol=0)


def test_every_site_is_fitted_under_shared_memory(data):
    alone = guardstats.fit_each("y ~ age", data, domain="site")
    with joblib.parallel_config(require="sharedmem", n_jobs=2):
        shared = guardstats.fit_each("y ~ age", data, domain="site")
    assert shared.summary_frame().equals(alone.summary_frame())


def test_shared_learners_can_be_pickled_while_another_is_added():
    memory = Memory()

    class Busy:
        def __reduce__(self):
            memory.found[str(len(memory.found))] = 0
            return int, ()

    memory.found.update(a=Busy(), b=Busy())
    assert set(pickle.loads(pickle.dumps(memory)).found) == {"a", "b"}
