defaults:
  - common
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

ckpt: null
score: null  # auto, unless there is a ckpt
effort: 1
seed: 0
device: auto
solver: heun
steps: null
dt: null
cases: 1  # scales the number of simulated cases or data sets
predictive: true
plot: true
