defaults: [/shared/simulated@_here_, _self_]

name: lgn
repeats: null
adaptation: null
