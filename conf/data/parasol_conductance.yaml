defaults: [/shared/simulated@_here_, _self_]

name: parasol_conductance
contrast: null
