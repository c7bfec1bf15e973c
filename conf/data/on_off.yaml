defaults: [/shared/simulated@_here_, _self_]

name: on_off
noise: null    # gaussian or student
freedom: null  # of the Student-t noise
