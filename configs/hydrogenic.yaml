# A density on all of space. The exact value is 0.33918.
electrons: 2
marginal: {formula: "exp(-2*r)", dimension: 3}
