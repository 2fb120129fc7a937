"""Configs that give each kind of proof on sites."""

from conftest import paper_config

DOT = {
    "electrons": 4,
    "grid": {"dimension": 2, "points": 5},
    "external": {"formula": "0.1*r**2 + 0.02*x"},
}

RUNS = {
    "chain": paper_config("sine", 16, 4, relaxation="sdp-coulomb"),
    "pairs": paper_config("sine", 16, 4, relaxation="sdp-coulomb", tighten=False),
    "triples": paper_config("sine", 12, 4, relaxation="sdp-coulomb2", tighten=False),
    "search": paper_config("gaussian2d", 4, 5),
    "constrained": DOT | {"constraints": [{"formula": "x", "value": 0.3}]},
    "kinetic": DOT | {"kinetic": "kohn-sham"},
}
