defaults:
  - common
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

ckpt: null
resume: null
score: null
effort: 1
y_obs: null
t_obs: null
obs_noise: 0
times: null
forecast: null
eps: null
num_samples: null  # 10000, or fewer with per_subject
seed: 0
device: auto
solver: heun
steps: null
dt: null
reweight: false
compile: false
save: null
plot: true
