# A density on all of space, coarsened to 1000 sites. The continuum value is 0.33918.
electrons: 2
marginal: {formula: "exp(-2*r)", dimension: 3, sites: 1000}
