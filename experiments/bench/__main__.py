"""python -m experiments.bench [PART...]"""

import re
from pathlib import Path

import click

from experiments.bench import (
    defaults,
    densities,
    differences,
    estimates,
    hard_cases,
    honesty,
    integrals,
    kohn_sham,
    local,
    molecules,
    peers,
    relaxations,
    scaling,
    spheres,
    steps,
    tightening,
)

PAGE = Path("docs", "reference", "performance.md")
PARTS = {
    "defaults": defaults.typical_problems,
    "hard-cases": hard_cases.hard_cases,
    "cvxpy": relaxations.against_cvxpy,
    "paper-sizes": relaxations.at_the_papers_sizes,
    "peers": peers.against_peers,
    "two": peers.two_electrons,
    "sites": scaling.against_sites,
    "electrons": scaling.against_electrons,
    "tightening": tightening.beyond_the_relaxation,
    "estimates": estimates.estimates,
    "honesty": honesty.honest_errors,
    "long-runs": honesty.long_runs,
    "small-molecules": molecules.small_molecules,
    "w-inf": molecules.w_inf,
    "spheres": spheres.known_spheres,
    "awkward-spheres": spheres.awkward_spheres,
    "continuum": densities.continuum,
    "awkward": integrals.awkward_densities,
    "local": local.local_quantities,
    "steps": steps.steps,
    "differences": differences.differences,
    "kohn-sham": kohn_sham.kohn_sham,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
def main(parts: tuple[str, ...]) -> None:
    for part in parts or PARTS:
        text = PARTS[part]()
        print(text, flush=True)
        before, _, after = re.split(rf"<!-- /?{part} -->", PAGE.read_text())
        PAGE.write_text(f"{before}<!-- {part} -->\n{text}<!-- /{part} -->{after}")


if __name__ == "__main__":
    main()
