seed: 0
val: auto   # share of the stimulus that chooses settings; auto: the data's own split, or 0.15
test: auto  # share that is only scored, at the end; auto: the data's own split, or 0.15
split_by: trials  # or stimuli: what a list in place of such a share counts
overwrite: false
resume: false  # continue the run in `out` from where it stopped
share: auto  # whether sessions share a core, or a model of the same cells
fit_gaze: false  # find the scale and the offset of the eye tracker
