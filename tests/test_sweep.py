"""sweep, on a local cluster and on a real scheduler with worker processes on loopback."""

import contextlib
import json
import socket
import subprocess
import sys
import time

import pytest
from conftest import paper_config

import scelab
from scelab.sweep.cases import cases_of

distributed = pytest.importorskip("distributed")


def test_lists_expand_wherever_they_are():
    cases = cases_of(
        {
            "electrons": [2, 3],
            "grid": {"points": 9, "box": [[0, 1], [0, 2]]},
            "constraints": [{"formula": "x", "value": [1, 2]}],
            "cost": [{"kind": "coulomb"}, {"kind": "riesz", "exponent": [2, 3]}],
        }
    )
    assert len(cases) == 2 * 2 * 2 * 3
    last = cases["electrons=3,grid.box#2,constraints.0.value=2,cost#2,cost.exponent=3"]
    assert (last.grid.box, last.constraints[0].value, last.cost.exponent) == ((0, 2), 2, 3)
    with pytest.raises(scelab.InputError, match="more than"):
        cases_of({"electrons": list(range(200)), "seed": list(range(200))})


def test_finished_runs_are_skipped_and_failed_ones_retried(work):
    (work.path / "a.csv").write_text("0 1\n1 1\n2 1\n")
    (work.path / "b.csv").write_text("0 1\n1 9\n2 1\n")
    work.write({"electrons": 2, "marginal": {"file": ["a.csv", "b.csv"]}})
    first = work.run("sweep", "case.yaml", "--no-figures", "--workers", 1, code=1)
    assert "b.csv: failed: Site 1" in first.stderr
    done = work.path / "results/case/marginal.file=a.csv/result.json"
    written = done.stat().st_mtime_ns
    (work.path / "b.csv").write_text("0 1\n1 2\n2 1\n")
    second = json.loads(work.run("sweep", "case.yaml", "--no-figures", "--json").stdout)
    assert second == {"marginal.file=a.csv": "optimal", "marginal.file=b.csv": "optimal"}
    assert done.stat().st_mtime_ns == written
    assert scelab.read_config(done.with_name("config.yaml")).checksum == json.loads(done.read_text())["input_checksum"]


def until(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


def test_a_sweep_survives_losing_a_worker(work):
    """The workers start in another folder, where the table's relative path leads nowhere."""
    (work.path / "t.csv").write_text("".join(f"{k // 6} {k % 6} {2 + k % 5}\n" for k in range(36)))
    work.write({"electrons": [3, 4, 5], "seed": [0, 1], "marginal": {"file": "t.csv"}})
    (elsewhere := work.path / "elsewhere").mkdir()
    loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with contextlib.ExitStack() as stack:

        def start(*arguments, cwd=elsewhere):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-m", *map(str, arguments)], cwd=cwd))
            stack.callback(process.kill)
            return process

        start("distributed.cli.dask_scheduler", *loopback, "--port", 0, "--scheduler-file", "scheduler.json")
        client = stack.enter_context(distributed.Client(scheduler_file=str(elsewhere / "scheduler.json"), timeout=120))
        address = client.scheduler.address
        workers = [
            start("distributed.cli.dask_worker", address, *loopback, "--nthreads", 1, "--no-nanny", "--name", k)
            for k in range(2)
        ]
        client.wait_for_workers(2, timeout=120)
        victim = next(key for key, info in client.scheduler_info()["workers"].items() if str(info["name"]) == "0")
        sweep = start("scelab", "sweep", "case.yaml", "--scheduler", address, "--no-figures", cwd=work.path)
        until(lambda: client.processing()[victim])
        workers[0].kill()
        assert sweep.wait(240) == 0
    runs = list((work.path / "results/case").iterdir())
    assert len(runs) == 6
    assert all(scelab.verify(run) for run in runs)


def test_an_unreachable_scheduler(work, monkeypatch):
    monkeypatch.setattr("scelab.sweep.cluster.CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        message = work.refusal(paper_config("uniform", 8, [2, 3]), "--scheduler", address, command="sweep")
    assert "Cannot reach a Dask scheduler" in message
