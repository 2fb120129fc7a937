# Classical electrons in a parabolic quantum dot.
electrons: 7
grid: {dimension: 2, points: 21, box: [-2, 2]}
external: {formula: "r**2 / 2"}
