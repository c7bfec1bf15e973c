defaults: [/shared/simulated@_here_, _self_]

name: parasol
resolution: null
