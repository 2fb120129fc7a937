# A density from a table. Put your own file's name here.
electrons: 4
marginal: {file: two_wells.csv}
