defaults: [/shared/simulated@_here_, _self_]

name: retina
cells: null
height: null
width: null
