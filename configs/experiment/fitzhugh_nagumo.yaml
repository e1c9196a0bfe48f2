# A stiff neuron. Its voltage x is measured, and the noise drives only the hidden recovery y. The data are simulated.
names: [x, y]
process:
  drift: ["(x - y - x^3) / 0.1", "1.5 * x - y + 0.8"]
  sigma: [[0], [0.3]]
  eps: 1
prior: {mean: [-0.5, -0.6], std: 0.3}
t_span: [0, 6]
data: {file: fitzhugh_nagumo.csv, noise_std: 0.2}
