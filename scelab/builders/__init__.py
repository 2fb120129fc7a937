"""The second stage: from what was read to a problem.

An SCF is run here, and a density integrated.
"""
