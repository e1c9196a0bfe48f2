# @package _global_
defaults:
  - override /hydra/launcher: submitit_local

launcher:
  jobs: null  # how many run at once; by default one for each group of GPUs, or else for each core
  gpus: null  # for each job; by default one, if there are any
  time: 10080  # minutes

hydra:
  launcher:
    stderr_to_stdout: true
