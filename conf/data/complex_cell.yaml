defaults: [/shared/simulated@_here_, _self_]

name: complex_cell
size: null
