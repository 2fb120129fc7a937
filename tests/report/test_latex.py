"""A report's table in LaTeX."""

import re
import shutil
import subprocess

import pytest

from scelab.report.latex import as_latex

QUANTITIES = "w inf", "w prime inf", "step", "step predicted", "energy", "homo"
ESTIMATES = [title for name in QUANTITIES for title in (name, f"{name} error")]
HEADING = ["run", "basis_set", *ESTIMATES, "lower bound", "upper bound", "relative gap"]
VALUES = [*["-17.2898", "0.0016"] * len(QUANTITIES), "38.486262874", "39.495520342", "2.6e-02"]
ROWS = [HEADING, ["1e+5", r"6-31g* \bye $_", *VALUES], ["[water]#2", "1e+5x", *VALUES]]


def test_the_parts_hold_each_column_once_and_keep_errors_beside_their_estimates():
    parts = re.findall(r"\\hline\n(.*?) \\\\\n\\hline\n(.*?) \\\\\n", as_latex(ROWS))
    assert len(parts) > 1
    values = []
    for heading, first_row in parts:
        name, *cells = first_row.split(" & ")
        assert name == "1e+5"
        assert not re.search("error|upper", heading.split(" & ")[1])
        values += cells
    assert values[0] == r"6-31g{*} \textbackslash{}bye \$\_"
    assert values[1:-1] == [f"${value}$" for value in VALUES[:-1]]
    assert values[-1] == r"$2.6 \times 10^{-2}$"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed.")
def test_it_compiles_and_fits_across_a_page(tmp_path):
    marks = "warnings", "[1] [2]", ""
    marked = [[*row, mark] for row, mark in zip(ROWS, marks, strict=True)]
    footnotes = [f"[1] Warning: {'/a_long_path' * 20}", r"[2] Warning: `<S^2>` \bye --force " * 9]
    page = r"\documentclass{article}\textwidth=17cm\begin{document}\noindent"
    (tmp_path / "page.tex").write_text(page + as_latex(marked, footnotes) + r"\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "page.tex"]
    outcome = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)
    assert "Overfull" not in outcome.stdout
