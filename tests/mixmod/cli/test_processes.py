"""What needs a process of its own: imports, signals and a cluster."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from map_files import layer
from numpy.testing import assert_allclose, assert_array_equal
from raster_files import write_tiff
from synthetic import blobs

from mixmod import __version__, load
from mixmod.images import MapWriter

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
LOOPBACK |= {"scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}, "protocol": "tcp://"}


def test_help_and_usage_errors_import_no_pytorch():
    script = (
        "import sys; from mixmod._cli import main\n"
        "statuses = [main(line.split()) for line in ('--help', 'fit -h', '--version', 'fit')]\n"
        "print(statuses, 'torch' in sys.modules)"
    )
    said = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, encoding="utf-8", check=True
    ).stdout
    assert said.endswith(f"mixmod {__version__}\n[0, 0, 0, 2] False\n") and "Cluster a table" in said


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGINT for a single process")
def test_ctrl_c_keeps_the_best_model_and_a_checkpoint_resumes(mixmod):
    X = blobs(2000, 3, 3, gap=2)[0]
    np.save("rows.npy", X)
    line = "fit rows.npy -k 3 --starts 1 --checkpoint saved --out out --tol 0 --max-iter"
    command = [sys.executable, "-m", "mixmod", *line.split(), "100000000"]
    # A shell starts background jobs with SIGINT ignored, which a child would inherit.
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        encoding="utf-8",
        preexec_fn=lambda: signal.signal(2, signal.SIG_DFL),
    ) as process:
        try:
            deadline = time.monotonic() + 120
            while not Path("saved").exists() and process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            said = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == 130 and said.count("\n") == 1 and "out/model.mixmod" in said
    assert os.listdir("out") == ["model.mixmod"]
    kept = load("out/model.mixmod")
    resumed = mixmod(f"{line} 1")
    assert resumed.log_likelihood >= kept.score_samples(X).sum() - 1e-6
    assert load("out/model.mixmod").checkpoint is None


def test_a_scheduler_fits_on_its_workers(mixmod, table, scene):
    distributed = pytest.importorskip("distributed")
    np.save("rows.npy", blobs(400, 3, 2, gap=2)[0])
    values = blobs(48, 5, 2)[0].T.reshape(5, 6, 8)
    np.savez("series.npz", dates=np.datetime64("2024-01-01") + np.arange(5), ndvi=values)
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **LOOPBACK) as cluster:
        for given in (
            "rows.npy -k 2",
            "table.csv -k 1:2",
            "scene.tif -k 2",
            "scene.tif -k 1:2",
            "series.npz -k 2",
        ):
            line, before = f"fit {given} --starts 1 --max-iter 3", cluster.scheduler.n_tasks
            local = mixmod(f"{line} --out local")
            spread = mixmod(f"{line} --scheduler {cluster.scheduler_address} --out spread")
            assert cluster.scheduler.n_tasks > before
            assert_allclose(spread.log_likelihood, local.log_likelihood, 1e-8)
            figures = [pd.DataFrame(run.clusters)[["size", "mean_uncertainty"]] for run in (spread, local)]
            assert_allclose(*figures, atol=1e-8)
            if "labels.csv" in local.outputs:
                assert_allclose(pd.read_csv("spread/labels.csv"), pd.read_csv("local/labels.csv"), atol=1e-8)


@pytest.mark.skipif(os.name == "nt", reason="Windows has no SIGKILL")
def test_two_workers_write_the_maps_of_one_process_also_if_one_is_killed(mixmod, monkeypatch):
    distributed = pytest.importorskip("distributed")
    cube = blobs(40 * 12, 3, 2, gap=1)[0].reshape(40, 12, 3)
    cube[5:9] = np.nan
    write_tiff(Path("scene.tif"), cube)
    monkeypatch.setattr("mixmod.images._scoring.WINDOW_CELLS", 400)  # Twenty windows.
    mixmod("fit scene.tif -k 2 --starts 1 --out plain")
    mixmod("predict plain scene.tif --smooth --out smooth")
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster:

        def agrees_with(folder, flags=""):
            before = cluster.scheduler.n_tasks
            mixmod(f"predict plain scene.tif {flags} --scheduler {cluster.scheduler_address} --out spread")
            assert cluster.scheduler.n_tasks >= before + 20
            for name in (f"scene_{each}.tif" for each in ("labels", "uncertainty", "novelty")):
                assert_array_equal(layer(f"spread/{name}"), layer(f"{folder}/{name}"))

        agrees_with("smooth", "--smooth")
        with distributed.Client(cluster):  # An array is in no file that the workers could read.
            spread = load("plain/model.mixmod").maps(cube)
        assert_array_equal(spread.uncertainty.astype(np.float32), layer("plain/scene_uncertainty.tif"))

        write, killed = MapWriter.__call__, []

        def kill_one_midway(self, position, maps):
            if maps.start == 12:
                busiest = max(
                    cluster.scheduler.workers.values(), key=lambda w: len(w.has_what) + len(w.processing)
                )
                killed.append(busiest.address)
                os.kill(busiest.pid, signal.SIGKILL)
            write(self, position, maps)

        monkeypatch.setattr(MapWriter, "__call__", kill_one_midway)
        agrees_with("plain")
        assert killed[0] not in cluster.scheduler.workers
