"""A report as one HTML file, with its figures inside it."""

import base64
import io
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import Any

from scelab.errors import InputError
from scelab.files.runs import load

FIGURES = ("density", "potential", "pair_density", "configurations", "convergence")
MOST_DRAWN = 12
"""Figures are drawn for this many of the runs that were saved without them."""
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2330; background: white;
  margin: 2rem auto; max-width: 82rem; padding: 0 1rem }
h2 { overflow-wrap: anywhere; border-top: 1px solid #ccd; padding-top: 1rem; margin-bottom: .2rem }
.scroll { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .6rem; text-align: right; border-bottom: 1px solid #dde }
td { white-space: nowrap }
th:first-child, td:first-child { text-align: left }
tbody tr:nth-child(odd) { background: #f5f7fa }
img { max-width: 100%; max-height: 24rem; vertical-align: top }
"""


def _images(folder: Path, may_draw: bool) -> Iterator[tuple[str, bytes]]:
    stored = [name for name in FIGURES if (folder / f"{name}.png").is_file()]
    yield from ((name, (folder / f"{name}.png").read_bytes()) for name in stored)
    if stored or not may_draw:
        return
    from scelab.report.figures import figures_of

    try:
        result = load(folder)
    except InputError:
        return
    for name, figure in figures_of(result):
        figure.savefig(buffer := io.BytesIO(), format="png")
        yield name, buffer.getvalue()


def as_page(rows: list[list[str]], runs: dict[Path, dict[str, Any]]) -> str:
    heading = "".join(f"<th>{escape(cell)}</th>" for cell in rows[0])
    body, sections = [], []
    for number, (row, (folder, summary)) in enumerate(zip(rows[1:], runs.items(), strict=True)):
        cells = "".join(f"<td>{escape(cell)}</td>" for cell in row[1:])
        body.append(f'<tr><td><a href="#run-{number}">{escape(row[0])}</a></td>{cells}</tr>')
        notes = "".join(f"<p>{escape(str(note))}</p>" for note in summary.get("notes", ()))
        images = "".join(
            f'<img alt="{name.replace("_", " ")}" src="data:image/png;base64,{base64.b64encode(data).decode()}">'
            for name, data in _images(folder, number < MOST_DRAWN)
        )
        sections.append(
            f'<h2 id="run-{number}">{escape(row[0])}</h2>{notes}{images or "<p>No figures were saved.</p>"}'
        )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>scelab report</title><style>{STYLE}</style></head><body>
<h1>scelab report</h1>
<p>Energies are in hartree. Each bound holds for the problem on the run's own sites, and <code>scelab verify</code>
rechecks it. Continuum values are estimates.</p>
<div class="scroll"><table><thead><tr>{heading}</tr></thead><tbody>{"".join(body)}</tbody></table></div>
{"".join(sections)}
</body></html>
"""
