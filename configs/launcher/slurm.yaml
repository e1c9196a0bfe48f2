# @package _global_
defaults:
  - override /hydra/launcher: submitit_slurm

launcher:
  partition: null
  account: null
  gpus: null  # on each node
  cpus: null  # for each process
  memory: null  # GB on each node
  time: 60  # minutes, or H:MM:SS
  jobs: 256  # how many run at once
  requeues: 10  # how often a job that runs out of time is queued again

hydra:
  launcher:
    partition: ${launcher.partition}
    account: ${launcher.account}
    gpus_per_node: ${launcher.gpus}
    cpus_per_task: ${launcher.cpus}
    mem_gb: ${launcher.memory}
    array_parallelism: ${launcher.jobs}
    max_num_timeout: ${launcher.requeues}
    nodes: ${oc.select:set.trainer.num_nodes,1}
    tasks_per_node: ${oc.select:set.trainer.devices,1}
    stderr_to_stdout: true
