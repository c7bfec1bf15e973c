defaults: [/shared/simulated@_here_, _self_]

name: random_kernel
size: null
