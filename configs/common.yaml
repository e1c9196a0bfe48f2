# What the three commands share.
defaults:
  - _self_
  - process: null
  - prior: null
  - launcher: null

experiment: null  # a name under experiment/, or the path of a YAML file
problem: null  # model.py:name, for a problem written in Python
out: null
set: {}  # the dotted keys of the command line, which apply after the experiment and the groups

hydra:
  output_subdir: null  # each run writes its own config, with the experiment filled in
  job:
    chdir: false
