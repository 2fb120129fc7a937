# A density on all of space, bracketed itself and on 1000 sites. The exact value is 0.33918.
electrons: 2
marginal: {formula: "exp(-2*r)", dimension: 3, sites: 1000}
