name: file
path: null
# Each names a variable of the file, or gives a number. null looks for a variable of that name.
stimulus: null
counts: null
spike_times: null
dt: null
frame_times: null
upsample: null
trial_starts: null
covariates: null
valid: null
