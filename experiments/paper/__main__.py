"""python -m experiments.paper [--quick] [PART...]"""

import shutil
from functools import partial
from pathlib import Path

import click

from experiments.paper import checks, figures, tables
from experiments.paper.study import Study

PARTS = {
    "figure-1": figures.figure_1,
    **{
        f"figure-{number}": partial(figures.pair_figure, number=number)
        for number in figures.PAIR_FIGURES
    },
    "figure-6": figures.figure_6,
    **{f"table-{number}": partial(tables.energy_table, number=number) for number in (1, 2)},
}
INTRODUCTION = """# Khoo and Ying, regenerated

Written by `make paper`. "Paper" is the printed value, "ours" is by the paper's own method, \
and "our best" is the
proved gap of scelab's defaults. Every run passed `scelab verify`. Our times are seconds of \
solving, and the paper's
are from its own hardware. [The manual](../../docs/methods/paper.md) explains the differences.
"""


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option(
    "--quick", is_flag=True, help="Start afresh at reduced size, and compare with reference values."
)
def main(parts: tuple[str, ...], quick: bool) -> None:
    study = Study(Path("results", "paper-quick" if quick else "paper"), reduced=quick)
    if quick:
        shutil.rmtree(study.folder, ignore_errors=True)
    study.folder.mkdir(parents=True, exist_ok=True)
    for part in parts or PARTS:
        PARTS[part](study)
    sections = [study.folder / f"{name.replace('-', '_')}.md" for name in (*PARTS, "noise-scale")]
    study.write(
        "README",
        "\n".join([INTRODUCTION, *(path.read_text() for path in sections if path.exists())]),
    )
    if quick:
        checks.compare(study)


if __name__ == "__main__":
    main()
