"""The same results from one process, local workers and a cluster; and after a kill."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from helpers import command, eeg, modification_times, spectral_study, write_edf
from threadpoolctl import threadpool_limits
from without_kernel import run_here

from eegdr_lib import InputError
from eegdr_lib.core import engine
from eegdr_lib.core.engine import run_all, run_tasks
from eegdr_lib.core.progress import tell_how_far
from eegdr_lib.core.workers import JOBS, LARGE_COHORT, SCHEDULER, connect, local_cluster, make_room
from eegdr_lib.data import epoch_store
from eegdr_lib.data.cleaning import Cleaning
from eegdr_lib.data.epoch_store import build_epoch_store
from eegdr_lib.data.survey import find_cohort
from eegdr_lib.results import comparison, latent_metrics
from eegdr_lib.store.datasets import load_dataset, save_dataset
from eegdr_lib.study import Study
from eegdr_lib.study.readouts import Readout
from eegdr_lib.study.settings import Settings

pytestmark = pytest.mark.xdist_group("processes")


@pytest.fixture(scope="module", autouse=True)
def _workers_end_with_these_tests():
    """Idle workers would use CPU time until the last test of the suite."""
    yield
    if local_cluster.cache_info().currsize:
        connect(local_cluster(2)).shutdown()
        local_cluster.cache_clear()


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited too long"
        time.sleep(0.01)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    for number in range(12):
        write_edf(folder / f"r{number:02}.edf", eeg(60, number))
    rows = [f"r{n:02},s{n},{'ab'[n % 2]}" for n in range(12)]
    (folder / "labels.csv").write_text("\n".join(["file,subject,group", *rows]))
    return folder


def pipeline(data, folder):
    Settings(methods=["ctm_cma_pc", "psd_ae_avg"]).save(folder)
    build_epoch_store(find_cohort(data), Cleaning(), 42, folder)
    study = Study(folder)
    stores = study.extract_all({"psd_ae_avg": {"passes": 2}, "ctm_cma_pc": {}})
    z = [store["z"].values for store in stores.values()]
    scores = comparison.score_methods(
        study, study.methods(), [Readout(), Readout("mlp", 2, 6), Readout("mlp", 1, 6)]
    )
    return [study.epochs["signal"].values, *z], [
        scores,
        latent_metrics.quality_table(study, ["psd_ae_avg"]),
    ]


@pytest.fixture(scope="module")
def alone(data, tmp_path_factory):
    with threadpool_limits(2):  # as in a user's own process
        return pipeline(data, tmp_path_factory.mktemp("alone"))


def assert_same(results, expected):
    for found, wanted in zip(results[0], expected[0]):
        np.testing.assert_array_equal(found, wanted)
    for found, wanted in zip(results[1], expected[1]):
        pd.testing.assert_frame_equal(found, wanted, check_exact=True)


def test_local_workers_give_the_same_results(data, alone, tmp_path, monkeypatch):
    monkeypatch.setenv(JOBS, "2")
    assert_same(pipeline(data, tmp_path), alone)
    assert os.getpid() not in dict(run_tasks(lambda _: os.getpid(), range(4), "")).values()


def test_a_cluster_gives_the_same_results_though_a_worker_is_killed(
    data, alone, tmp_path, monkeypatch
):
    from distributed import Client

    shared = ["--scheduler-file", tmp_path / "scheduler.json", "--host", "127.0.0.1"]
    shared += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    roles = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [subprocess.Popen([sys.executable, "-m", "dask", *role, *shared]) for role in roles]
    try:
        with Client(scheduler_file=tmp_path / "scheduler.json", timeout=90) as client:
            client.wait_for_workers(2, timeout=90)
            monkeypatch.setenv(SCHEDULER, client.scheduler.address)
            with ThreadPoolExecutor(1) as background:
                running = background.submit(pipeline, data, tmp_path / "study")
                wait_for(
                    lambda: running.done() or any(tmp_path.glob("study/cache/recordings/*.npz"))
                )
                assert all(client.processing().values())  # both have work to lose
                processes[1].kill()
                assert_same(running.result(), alone)
            connect(client.scheduler.address).close()
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_malformed_scheduler_address_is_an_input_error():
    with pytest.raises(InputError, match="No Dask scheduler"):
        connect("nonsense://127.0.0.1:0")


def kill_once_it_has_written(arguments, folder, pattern):
    """SIGKILL the command alone, as an out-of-memory killer would. Its children must follow."""
    process = psutil.Popen(command(*arguments), stderr=subprocess.DEVNULL)
    wait_for(lambda: process.poll() is not None or any(folder.glob(pattern)))
    children = process.children(recursive=True)
    process.send_signal(signal.SIGKILL)
    assert process.wait() == -signal.SIGKILL
    wait_for(lambda: not any(c.is_running() and c.status() != "zombie" for c in children), 30)
    return modification_times(folder, pattern)


@pytest.mark.posix("SIGKILL")
def test_a_run_killed_in_preprocessing_resumes(data, alone, tmp_path):
    arguments = "run", "--data", data, "--out", tmp_path, "--chapters", "preprocessing"
    arguments += "-p", "compared_recordings", 0
    finished = kill_once_it_has_written(
        [*arguments, "--jobs", 2], tmp_path, "cache/recordings/*.npz"
    )
    assert 0 < len(finished) < 12
    for part in finished:  # marked, to show that these are not cleaned again
        save_dataset(part, load_dataset(part).assign_attrs(notes="kept"))
    run_here(*arguments)
    first = xr.open_zarr(tmp_path / "epochs.zarr").attrs["recordings"]
    assert sum(row["notes"] == "kept" for row in first) == len(finished)
    np.testing.assert_array_equal(xr.open_zarr(tmp_path / "epochs.zarr")["signal"], alone[0][0])


@pytest.mark.posix("SIGKILL")
def test_a_run_killed_in_fitting_resumes(tmp_path):
    study = spectral_study(tmp_path / "killed", subjects=32, each=32)
    unbroken = Study(shutil.copytree(study.path, tmp_path / "unbroken")).extract("jr_pc")
    arguments = "run", "--out", study.path, "--chapters", "jansen_rit", "--jobs", 1
    assert 0 < len(kill_once_it_has_written(arguments, study.path, "cache/jr_pc-*/*.npz")) < 8
    assert study.methods() == ["jr_avg"]
    run_here(*arguments)
    xr.testing.assert_equal(study.latents("jr_pc"), unbroken)


def test_a_recording_that_kills_its_worker_is_reported_and_costs_no_other(
    data, tmp_path, monkeypatch
):
    def clean(path, settings, seed):
        if path.name == "r03.edf":
            os._exit(1)
        from eegdr_lib.data.cleaning import clean_recording

        return clean_recording(path, settings, seed)

    monkeypatch.setenv(JOBS, "2")
    monkeypatch.setattr(epoch_store, "_clean_or_explain", clean)
    build_epoch_store(find_cohort(data), Cleaning(ica=False), 42, tmp_path)
    rows = pd.DataFrame(xr.open_zarr(tmp_path / "epochs.zarr").attrs["recordings"])
    (skipped,) = rows.query("status == 'skipped'").itertuples()
    assert skipped.file == "r03.edf" and "worker died" in skipped.reason


def test_a_scheduler_without_workers_says_so(monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr(engine, "WORKER_PATIENCE", 2)
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        monkeypatch.setenv(SCHEDULER, cluster.scheduler_address)
        with pytest.raises(InputError, match="has no workers"):
            run_all(abs, [1, 2], "")
        connect(cluster.scheduler_address).close()


def test_a_long_task_on_a_worker_tells_its_time_left(monkeypatch, capsys):
    monkeypatch.setenv(JOBS, "2")
    run_all(lambda n: tell_how_far("pass", range(1, 11), n, 60.0), [2, 5], "")
    said = []
    wait_for(lambda: said.append(capsys.readouterr().err) or "".join(said).count("left") == 2, 20)
    assert set("".join(said).replace("  ", "").splitlines()) >= {
        "pass 2 of 10: at most 04:00 left",
        "pass 5 of 10: at most 01:00 left",
    }


def test_only_a_large_cohort_replaces_a_worker_and_only_a_swollen_one(monkeypatch, tmp_path):
    monkeypatch.setenv(JOBS, "2")
    address = local_cluster.__wrapped__(2)
    monkeypatch.setenv("EEGDR_RUN", json.dumps({"local_cluster": address}))
    client = connect(address)
    before = client.run(os.getpid)
    swollen, lean = before
    client.run(lambda: setattr(sys, "ballast", b"x" * 700_000_000), workers=[swollen])
    make_room(LARGE_COHORT - 1, tmp_path)
    assert client.run(os.getpid) == before
    with ThreadPoolExecutor(2) as chapters:
        list(chapters.map(make_room, [LARGE_COHORT] * 2, [tmp_path] * 2))
    after = client.run(os.getpid).values()
    assert len(after) == 2 and before[lean] in after and before[swollen] not in after
    assert run_all(abs, [-1, -2, -3], "") == [1, 2, 3]
    client.shutdown()
