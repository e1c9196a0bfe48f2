# @package _global_
defaults:
  - override /hydra/launcher: submitit_local

launcher:
  jobs: null  # how many run at once; by default one for each core
  gpus: 0
  time: 10080  # minutes

hydra:
  launcher:
    gpus_per_node: ${launcher.gpus}
    stderr_to_stdout: true
