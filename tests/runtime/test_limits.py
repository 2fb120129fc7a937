"""Deadlines, interruption and memory.

The clocks here are stand-ins: `make bench` measures the real ones.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info

import scelab
from scelab.runtime import clock, machine, memory
from scelab.runtime.children import in_child, stop_idle_children, stoppably
from scelab.runtime.compiled import kernel
from scelab.runtime.threads import blas_threads


def test_a_stage_that_overruns_is_stopped_where_it_is(work, monkeypatch):
    """The limit passes while the cost matrix is built.

    Both bounds come from methods that do not need it.
    """
    points, between = scelab.grid(13, 3), scelab.Cost.between

    def slowly(cost, points):
        monkeypatch.setattr(clock, "_paused_seconds", clock._paused_seconds - 1000)
        return between(cost, points)

    monkeypatch.setattr(scelab.Cost, "between", slowly)
    result = scelab.solve_ot(points, np.ones(len(points)), 5)
    assert result.status == "time-limit"
    assert "pair_cost" not in vars(result.problem)
    assert 0 < work.verified(result).lower_bound < result.upper_bound


def endless():
    yield os.getpid()
    time.sleep(1000)


def killed(*_, **__):
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_child_ends_with_its_deadline():
    seen = []
    with pytest.raises(clock.OutOfTime):
        values = in_child(endless)
        seen.append(next(values))
        with clock.deadline(0):
            next(values)
    assert not psutil.pid_exists(seen[0])


def test_clarabel_does_not_run_on_after_an_interrupt():
    def interrupt():
        if set(psutil.Process().children()) - before:
            raise KeyboardInterrupt

    stop_idle_children()
    before = set(psutil.Process().children())
    with clock.deadline(np.inf, interrupt):
        result = scelab.solve_ot(
            scelab.grid(9, 2), np.ones(81), 5, settings=scelab.Settings(backend="clarabel")
        )
    assert result.status == "interrupted"
    assert set(psutil.Process().children()) <= before


def test_a_killed_child_leaves_valid_bounds_and_a_note(work, monkeypatch):
    monkeypatch.setattr("scelab.sites.relaxations.conic._states", killed)
    settings = scelab.Settings(backend="scs", tighten=False)
    result = work.verified(scelab.solve_ot(scelab.grid(5, 2), np.ones(25), 4, settings=settings))
    assert (result.status, result.lower_bound < result.upper_bound) == ("interrupted", True)
    assert "process died" in result.notes[0]


def test_a_killed_diagonalisation_does_not_lose_the_run(work, monkeypatch):
    monkeypatch.setattr("scelab.sites.kinetic.STOPPABLE_FROM_SITES", 1)
    monkeypatch.setattr("scelab.sites.problems.energy.UNGUIDED_UP_TO_SITES", 1)
    monkeypatch.setattr("scelab.sites.kinetic.stoppably", lambda _: stoppably(killed))
    result = scelab.solve_energy(scelab.grid(4, 2), None, 2, kinetic="kohn-sham")
    assert "process died" in result.notes[0]
    assert work.verified(result).upper_bound > 0


def test_overlapping_pauses_and_limits_leave_the_process_as_it_was():
    threads, before = threadpool_info(), clock.now()
    first, second = (contextlib.ExitStack() for _ in range(2))
    for stack in (first, second):
        stack.enter_context(clock.off_the_clock())
        stack.enter_context(blas_threads(1))
    first.close()
    assert clock.now() == clock.now()
    second.close()
    assert before <= clock.now() < np.inf
    assert threadpool_info() == threads


def test_solves_on_several_threads_report_sane_times():
    def timed(points):
        start = time.perf_counter()
        result = scelab.solve_ot(scelab.grid(points, 2), np.ones(points**2), 2)
        return result.status == "optimal" and 0 < result.seconds <= time.perf_counter() - start

    with ThreadPoolExecutor(2) as threads:
        assert all(threads.map(timed, range(10, 16)))


def test_pyscf_keeps_to_our_threads(work, monkeypatch):
    library, seen = pytest.importorskip("pyscf.lib"), set()
    for name in ("intor", "eval_gto"):
        method = getattr(molecules := pytest.importorskip("pyscf.gto").Mole, name)
        monkeypatch.setattr(
            molecules,
            name,
            lambda *a, run=method, **k: seen.add(library.num_threads()) or run(*a, **k),
        )
    monkeypatch.setenv("SCELAB_THREADS", "1")
    with library.with_omp_threads(2):
        work.solve({"molecule": {"atoms": "He 0 0 0", "basis": "6-31g"}, "solver": {"gap": 0.9}})
        assert (seen, library.num_threads()) == ({1}, 2)


def test_kernels_may_use_infinities():
    @kernel("f8:1", fast=True)
    def count_finite(values):
        return (values[0] < np.inf) + (values[1] < np.inf) + (values[1] - values[1] == 0)

    assert count_finite(np.array([1.0, np.inf])) == 1


def test_nested_control_groups(tmp_path):
    (tmp_path / "self").write_text("0::/jobs/42/step\n7:memory:/old\n")
    for name, text in (
        ("jobs/memory.max", "900"),
        ("jobs/42/step/memory.max", "max"),
        ("memory/old/memory.limit_in_bytes", "70"),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(memory.cgroup_limits(tmp_path / "self", tmp_path)) == [70, 900]


def test_ulimit_lowers_the_memory_limit():
    pytest.importorskip("resource")
    script = "import resource as r; r.setrlimit(r.RLIMIT_AS, (2**30, 2**30))\n"
    script += "from scelab.runtime.memory import *; print(memory_limit())"
    assert 0 < float(subprocess.check_output([sys.executable, "-c", script])) < 0.8 * 2**30


@pytest.mark.parametrize(
    ("files", "quota"),
    [
        ({"a/b/cpu.max": "max 100000", "a/cpu.max": "150000 100000"}, 1.5),
        ({"cpu/a/b/cpu.cfs_quota_us": "300000", "cpu/a/b/cpu.cfs_period_us": "100000"}, 3),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, np.inf),
    ],
)
def test_cores_follow_a_containers_quota(tmp_path, monkeypatch, files, quota):
    for name, text in (files | {"membership": "0::/a/b"}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(machine, "CGROUP_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert machine.cores() == min(np.ceil(quota), 64)
