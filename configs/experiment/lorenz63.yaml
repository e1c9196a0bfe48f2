# Lorenz's chaotic system of 1963, with x measured alone: y and z are hidden. The data are simulated.
names: [x, y, z]
process:
  drift: ["10 * (y - x)", "x * (28 - z) - y", "x * y - 8 * z / 3"]
  eps: 1
prior: {mean: [1.509, -1.531, 25.46], std: 1.4142135623730951}
t_span: [0, 5]
data: {file: lorenz63.csv, noise_std: 1.4142135623730951}
