"""Lower bounds: SDP-Coulomb and SDP-Coulomb2, natively and through cvxpy."""
