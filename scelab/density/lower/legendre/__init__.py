"""The lower bound for a sphere, from a pair certificate in Legendre polynomials."""
