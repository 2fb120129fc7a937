"""Lower bounds for a density. Each is the integral of a potential that is feasible everywhere."""
