"""Tests of `scelab/report/sealed.py`."""

from tests.runs.test_runs import SMALL


def test_a_report_replaces_only_its_own_files(work):
    work.solve(SMALL)
    (work.path / "report.tex").write_text("my thesis")
    assert "report.tex was changed, or was not written" in work.run("report", ".", code=2).stderr
    assert [path.read_text() for path in work.path.glob("report.*")] == ["my thesis"]
    work.run("report", "results")
    work.solve(SMALL, "--out", "results/second")
    work.run("report", "results")
    page = work.path / "results/report.md"
    assert "second" in page.read_text()
    page.write_text(text := page.read_text() + "| my own row |\n")
    work.run("report", "results", code=2)
    assert page.read_text() == text
