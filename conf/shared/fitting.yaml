effort: normal
optimizer: lbfgs
learning_rate: 0.01  # for adam
steps: auto          # the most iterations in a stage
tolerance: auto      # nats/spike gained in ten iterations, below which a stage has converged
folds: auto
resamples: auto      # error bands; auto: from the curvature; a number: from so many refits on halves
verdicts: auto       # refits without each part; auto: unless effort=quick
refit: true          # end by fitting to training and validation data together

smooth_time: auto
smooth_space: auto
l1: auto
lnl1: auto
ridge: auto
smooth_history: auto
smooth_covariates: auto
