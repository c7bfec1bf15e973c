defaults: [/shared/model@_here_, /shared/link@_here_, _self_]

name: energy
form: auto
rank: auto
bumps: auto
linear: auto
start: auto
ridge_kernel: auto
