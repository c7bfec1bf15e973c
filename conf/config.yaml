defaults:
  - /shared/run@_here_
  - /shared/tuning@_here_
  - model: auto
  - data: v1
  - trainer: auto
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: runs/${now:%Y-%m-%d_%H-%M-%S}  # the run's folder; in a sweep, the folder of the runs' folders
progress: true
export: null     # mat or npz: also write filters, nonlinearities and predictions
init_from: null  # a run to fine-tune
sessions: null   # several files or data configs to fit together, in a list or by name
repeat: null     # a run whose winning fit to make again, without the search

hydra:
  # The run's folder is checked before anything is written, so Hydra must not make it.
  run: {dir: .}
  output_subdir: null
  sweep: {dir: "${out}", subdir: .}
  job: {chdir: false}
  callbacks: {summary: {_target_: subunits.cli.sweep.Summary}}
