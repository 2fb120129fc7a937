"""Numbers to compare with. No solver sees them."""

# As printed by Khoo and Ying, who used SDPNAL+ on their own hardware.
FIGURE_1 = {"error": 3.6e-4, "seconds": 2560}
GAPS = {
    "uniform": (4.9e-4, -1.0e-6),
    "gaussian": (1.8e-3, 1.5e-3),
    "sine": (4.2e-2, 3.9e-2),
    "gaussian2d": (3.8e-2, 3.5e-2),
}
SECONDS = {1: (7, 249), 2: (4.7, 731)}  # By dimension: SDP-Coulomb, SDP-Coulomb2.
POTENTIAL_ERRORS = {"uniform": 4.5e-3, "gaussian": 1.4e-3, "sine": 1.2e-2}
SIGMAS = (0, 0.25, 0.5)
TABLES = {
    1: {5: (3.3e-3, 7.6e-3, 1.3e-2), 9: (3.8e-3, 3.0e-3, 3.6e-3), 13: (-2.0e-5, 3.1e-3, 3.4e-3)},
    2: {5: (3.7e-2, 8.1e-3, 5.0e-3), 9: (7.9e-3, 5.1e-3, 3.5e-3), 13: (3.2e-3, 2.8e-3, 3.1e-3)},
}

# Computed separately from scelab. The relaxations are from cvxpy with Clarabel or SCS, good to
# about 1e-6 relative.
# Exact values are from the full LP, the construction on a line, or column generation checked by
# enumeration.
# (marginal, points on an axis, electrons): (SDP-Coulomb, SDP-Coulomb2, exact)
TRANSPORT = {
    ("gaussian", 12, 3): (2.692260, 2.722001, 2.7220010220),
    ("sine", 16, 4): (4.217161, 4.264975, 4.2694474320),
    ("gaussian2d", 4, 5): (3.995559, 4.043708, 4.0591921018),
    ("uniform", 64, 8): (27.04310, None, 27.0562500000),
    ("gaussian", 64, 8): (38.57452, None, 38.6837364456),
    ("sine", 64, 8): (29.68600, None, 29.7625279884),
    ("gaussian2d", 10, 6): (6.986346, None, 7.0052777822),
    ("gaussian", 1600, 8): (None, None, 38.6983523366),
}
# (table, electrons) at sigma = 0: (an energy from local search, its gap to a certified SDP-Coulomb
# bound)
ENERGY = {
    (1, 5): (2.768753796, 3.30e-3),
    (1, 9): (12.447179381, 3.53e-3),
    (1, 13): (29.920197701, 3.7e-5),
    (2, 5): (1.954997739, 3.73e-2),
    (2, 9): (7.926431137, 8.12e-3),
    (2, 13): (19.241977437, 3.23e-3),
}
