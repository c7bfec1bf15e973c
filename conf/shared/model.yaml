defaults: [/shared/fitting@_here_, _self_]

window: auto
history: auto
history_size: 12
coupling: 0
crop: auto
shrink: auto
time_course: fitted
filters: auto
filter_rank: auto
basis: auto
basis_size: auto
output: auto
likelihood: auto  # poisson for counts, gaussian for a response
indicator: auto
