"""Deadlines, interruption and memory. The clocks here are stand-ins: `make bench` measures the real ones."""

import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import scelab
from scelab import machine
from scelab.children import in_child


def test_a_stage_that_overruns_is_stopped_where_it_is(work, monkeypatch):
    """The limit passes while the cost matrix is built. Both bounds come from methods that do not need it."""
    points, between = scelab.grid(13, 3), scelab.Cost.between

    def slowly(cost, points):
        monkeypatch.setattr(machine, "_paused_seconds", machine._paused_seconds - 1000)
        return between(cost, points)

    monkeypatch.setattr(scelab.Cost, "between", slowly)
    result = scelab.solve_ot(points, np.ones(len(points)), 5)
    assert result.status == "time-limit"
    assert "pair_cost" not in vars(result.problem)
    assert 0 < work.verified(result).lower_bound < result.upper_bound


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_child_ends_with_its_deadline():
    def endless():
        yield os.getpid()
        time.sleep(1000)

    seen = []
    with pytest.raises(machine.OutOfTime):
        values = in_child(endless)
        seen.append(next(values))
        with machine.deadline(0):
            next(values)
    assert not psutil.pid_exists(seen[0])


def test_clarabel_does_not_run_on_after_an_interrupt():
    def interrupt():
        if psutil.Process().children() != before:
            raise KeyboardInterrupt

    before = psutil.Process().children()
    with machine.deadline(np.inf, interrupt):
        result = scelab.solve_ot(scelab.grid(9, 2), np.ones(81), 5, settings=scelab.Settings(backend="clarabel"))
    assert result.status == "interrupted"
    assert psutil.Process().children() == before


def test_nested_control_groups(tmp_path):
    (tmp_path / "self").write_text("0::/jobs/42/step\n7:memory:/old\n")
    for name, text in (
        ("jobs/memory.max", "900"),
        ("jobs/42/step/memory.max", "max"),
        ("memory/old/memory.limit_in_bytes", "70"),
    ):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(machine.cgroup_limits(tmp_path / "self", tmp_path)) == [70, 900]


def test_ulimit_lowers_the_memory_limit():
    pytest.importorskip("resource")
    script = "import resource as r; r.setrlimit(r.RLIMIT_AS, (2**30, 2**30))\n"
    script += "from scelab.machine import *; print(memory_limit())"
    assert 0 < float(subprocess.check_output([sys.executable, "-c", script])) < 0.8 * 2**30
