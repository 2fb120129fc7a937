"""What follows from a density's bracket and is not proved: models, local quantities and
constants.
"""
