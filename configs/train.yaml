defaults:
  - common
  - network: null
  - loss: null
  - trainer: null
  - logger: null
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

seed: null  # the experiment's, or else 0
resume: null
device: auto  # as trainer.accelerator says
compile: null  # as trainer.compile says
save_every: 15  # seconds
