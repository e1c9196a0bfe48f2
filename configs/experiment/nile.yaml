# The Nile's yearly flow at Aswan, in 10^8 cubic metres, as noisy readings of a level that drifts.
# The data are in the public domain. They come from G. W. Cobb, "The problem of the Nile: conditional
# solution to a changepoint problem", Biometrika 65 (1978), by way of statsmodels.
names: [flow]
process:
  kind: brownian
  dim: 1
  eps: 1469.1
prior:
  kind: gaussian
  mean: [1000.0]
  std: [500.0]
t_span: [1871, 1970]
data:
  file: nile.csv
  time_column: year
  noise_std: 122.87798826478239  # a variance of 15099
