defaults: [/shared/simulated@_here_, _self_]

name: ratio_cell
