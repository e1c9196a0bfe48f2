# A particle in two wells, at -1 and 1.
#   python train.py experiment=examples/double_well.yaml
#   python sample.py experiment=examples/double_well.yaml score=grid y_obs=0.8
process:
  drift: ["y[0] - y[0]**3"]
  sigma: [["1"]]
  eps: 0.5
prior:
  kind: gaussian
  mean: [0.0]
  std: [1.0]
t_span: [0, 1]
