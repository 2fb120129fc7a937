"""The text of a small config, to which a test adds its own keys."""

GRID = "electrons: 3\ngrid: {points: 12}\n"
