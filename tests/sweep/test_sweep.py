"""sweep, on a local cluster and on a real scheduler with worker processes on loopback."""

import contextlib
import json
import os
import re
import shlex
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from conftest import paper_config, slow

import scelab
from scelab.report.sweeps import sweep_figures
from scelab.report.table import find_runs
from scelab.runtime.memory import memory_limit
from scelab.sweep import cluster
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
    assert (
        scelab.read_config(done.with_name("config.yaml")).checksum
        == json.loads(done.read_text())["input_checksum"]
    )


def until(condition):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return value


@slow
def test_a_sweep_survives_losing_a_worker(work):
    """The workers start in another folder, where the table's relative path leads nowhere."""
    (work.path / "t.csv").write_text("".join(f"{k // 6} {k % 6} {2 + k % 5}\n" for k in range(36)))
    work.write({"electrons": [3, 4, 5], "seed": [0, 1], "marginal": {"file": "t.csv"}})
    (elsewhere := work.path / "elsewhere").mkdir()
    loopback = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"
    with contextlib.ExitStack() as stack:

        def start(*arguments, cwd=elsewhere):
            process = stack.enter_context(
                subprocess.Popen([sys.executable, "-m", *map(str, arguments)], cwd=cwd)
            )
            stack.callback(process.kill)
            return process

        start(
            "distributed.cli.dask_scheduler",
            *loopback,
            "--port",
            0,
            "--scheduler-file",
            "scheduler.json",
        )
        client = stack.enter_context(
            distributed.Client(scheduler_file=str(elsewhere / "scheduler.json"), timeout=120)
        )
        address = client.scheduler.address
        workers = [
            start(
                "distributed.cli.dask_worker",
                address,
                *loopback,
                "--nthreads",
                1,
                "--no-nanny",
                "--name",
                k,
            )
            for k in range(2)
        ]
        client.wait_for_workers(2, timeout=120)
        victim = next(
            key
            for key, info in client.scheduler_info()["workers"].items()
            if str(info["name"]) == "0"
        )
        sweep = start(
            "scelab", "sweep", "case.yaml", "--scheduler", address, "--no-figures", cwd=work.path
        )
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
        message = work.refusal(
            paper_config("uniform", 8, [2, 3]), "--scheduler", address, command="sweep"
        )
    assert "Cannot reach a Dask scheduler" in message


def test_a_run_that_kills_its_worker_fails_alone(work, monkeypatch):
    (work.path / "lethal.py").write_text(
        "import os, time\ndef run(number):\n    time.sleep(0.2)\n    return number or os._exit(1)\n"
    )
    monkeypatch.syspath_prepend(work.path)
    monkeypatch.setenv("PYTHONPATH", str(work.path))
    from lethal import run

    with pytest.importorskip("dask").config.set({"distributed.scheduler.allowed-failures": 0}):
        ended = {
            name: (value, error)
            for name, value, error in cluster.run_all(run, {k: (k,) for k in range(4)}, None, 1)
        }
    assert isinstance(ended.pop(0)[1], distributed.KilledWorker)
    assert ended == {k: (k, None) for k in (1, 2, 3)}


def test_a_worker_on_another_release_is_refused(monkeypatch):
    task = cluster._shielded(json.dumps)
    assert task(1) == "1"
    monkeypatch.setattr(cluster, "_release", lambda: "0.0.1")
    with pytest.raises(RuntimeError, match=r"A worker has scelab 0\.0\.1"):
        task(1)


@slow
def test_an_interrupted_sweep_exits_with_130(work):
    work.write(
        paper_config("gaussian2d", 24, 4, relaxation="sdp-coulomb", solver={"tolerance": 1e-13})
        | {"grid": {"dimension": 2, "points": [3, 24]}}
    )
    command = [
        sys.executable,
        "-m",
        "scelab",
        "sweep",
        "case.yaml",
        "--no-figures",
        "--workers",
        "1",
    ]
    default = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        command, stderr=subprocess.PIPE, text=True, start_new_session=True, preexec_fn=default
    ) as sweep:
        assert any(line.startswith("[1/2]") for line in sweep.stderr)
        os.killpg(sweep.pid, signal.SIGINT)  # As a terminal does, to the workers too.
        assert sweep.wait(120) == 130
        assert "Traceback" not in sweep.stderr.read()


def test_a_report_shows_what_a_sweep_varied(work):
    work.write(
        {
            "electrons": 2,
            "grid": {"points": 8},
            "external": {"formula": ["0.5*x**2", "2*x**2", "4*x**2"]},
        }
    )
    work.run("sweep", "case.yaml", "--no-figures", "--workers", 1)
    work.solve(paper_config("sine", 9, 2), "--out", "results/other")
    assert "2*x**2" in work.run("report", "results").stdout
    page = (work.path / "results/report.html").read_text()
    assert (
        page.index("V_ee in the SCE limit")
        < page.index(">other<")
        < page.index("Total energies")
        < page.index("4*x**2")
    )
    assert "Sweep: case" in page


def test_long_values_are_cut_for_reading_but_never_confused(work):
    start = "x**2" + " + 0*x" * 20
    formulas = [start + ending for ending in (" + 1", " + x**4", " + abs(x)")]
    work.write({"electrons": 2, "grid": {"points": 8}, "external": {"formula": formulas}})
    work.run("sweep", "case.yaml", "--no-figures", "--workers", 1)
    printed = work.run("report", "results").stdout
    assert start not in printed and f"{start[:40]}..." in printed
    assert all(formula in (work.path / "results/report.csv").read_text() for formula in formulas)
    ((_, figure),) = sweep_figures(find_runs([work.path / "results"])[0])
    assert list(figure.axes[0].lines[0].get_xdata()) == [1, 2, 3]


def test_local_workers_divide_the_memory_and_cores(work, monkeypatch):
    (work.path / "asking.py").write_text(
        "from scelab.runtime import machine, memory\ndef run():\n    return memory.memory_limit(),"
        " machine.threads()\n"
    )
    monkeypatch.syspath_prepend(work.path)
    for name, value in (("PYTHONPATH", work.path), ("SCELAB_MEMORY_GB", 3), ("SCELAB_THREADS", 4)):
        monkeypatch.setenv(name, str(value))
    from asking import run

    assert [value for _, value, _ in cluster.run_all(run, {"a": (), "b": ()}, None, 2)] == [
        (1.5e9, 2)
    ] * 2


@contextlib.contextmanager
def documented_cluster(work):
    """Yield the scheduler's process, its address, and a function that starts a worker, as the
    manual writes them.
    """
    manual = (Path(__file__).parents[2] / "docs/clusters.md").read_text().split("\n")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(work.path),
        "DASK_TEMPORARY_DIRECTORY": str(work.path / "scratch"),
    }
    (work.path / "scratch").mkdir()
    with contextlib.ExitStack() as stack:

        def start(word, more):
            (line,) = [
                line.partition("#")[0]
                for line in manual
                if re.match(rf"(\S+=\S+ )*dask {word} ", line)
            ]
            command = line.replace("HOST", "127.0.0.1").replace("8786", str(port))
            arguments = shlex.split(
                f"env {command} {more} --no-dashboard --dashboard-address 127.0.0.1:0"
            )
            process = stack.enter_context(
                subprocess.Popen(arguments, env=environment, start_new_session=True)
            )
            stack.callback(kill_group, process)
            return process

        yield (
            start("scheduler", f"--port {port}"),
            f"tcp://127.0.0.1:{port}",
            lambda: start("worker", "--host 127.0.0.1"),
        )


def kill_group(process):
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGKILL)


MEETING = """
import os, pathlib, tempfile, time
from pyscf import lib
from scelab.chemistry.threads import pyscf_threads
from scelab.runtime import memory
from scelab.sweep.cluster import settle_on_worker

def meet(folder, own, other):
    scratch = tempfile.mkdtemp(prefix="scelab-", dir=settle_on_worker())
    pathlib.Path(folder, own).write_text(f"{os.getpid()} {scratch}")
    while not pathlib.Path(folder, other).exists():
        time.sleep(0.05)
    with pyscf_threads():
        return lib.num_threads(), memory.memory_limit()
"""


def test_the_documented_cluster(work, monkeypatch):
    """Each of two runs waits for the other, so they end only if a worker that joins late is used at
    once.
    """
    pytest.importorskip("pyscf")
    (work.path / "meeting.py").write_text(MEETING)
    monkeypatch.syspath_prepend(work.path)
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 120)
    from meeting import meet

    def meetings(*pairs):
        calls = {own: (str(work.path), own, other) for own, other in pairs}
        return [value for _, value, _ in cluster.run_all(meet, calls, address, None)]

    def begun(name):
        return until(lambda: (work.path / name).exists() and (work.path / name).read_text().split())

    with (
        ThreadPoolExecutor() as pool,
        documented_cluster(work) as (scheduler, address, start_worker),
    ):
        start_worker()
        sweep = pool.submit(meetings, "ab", "ba")
        begun("a")
        start_worker()
        assert sweep.result(120) == [(8, memory_limit())] * 2

        sweep = pool.submit(meetings, ("c", "never"))
        process, scratch = begun("c")
        os.kill(int(process), signal.SIGKILL)
        until(lambda: not Path(scratch).exists())

        scheduler.kill()
        with pytest.raises(scelab.InputError, match="The runs that had finished are saved"):
            sweep.result(120)
