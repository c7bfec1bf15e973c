defaults: [/shared/trainer@_here_, _self_]

devices: auto  # every GPU, or else two CPU processes
