defaults:
  - /shared/model@model
  - data: v1
  - trainer: auto
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

models: [glm, nim]
sessions: null    # several files or data configs to fit together, in a list or by name
conditions: null  # recordings of the same cells, by name; they are compared under the last model
k: 5  # folds
seed: 0
val: auto
out: runs/${now:%Y-%m-%d_%H-%M-%S}
overwrite: false

hydra:
  run: {dir: .}
  output_subdir: null
  job: {chdir: false}
