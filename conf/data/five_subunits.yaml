defaults: [/shared/simulated@_here_, _self_]

name: five_subunits
