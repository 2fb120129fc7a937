"""A density with a known energy, and settings that bracket it quickly."""

HYDROGENIC = 0.3391804769  # From the data of DerkKooi/jaxsce (MIT; arXiv 2211.07512).

LINE = {"electrons": 3, "marginal": {"formula": "exp(-x**2)", "dimension": 1}}
