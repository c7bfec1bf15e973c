defaults: [/shared/simulated@_here_, _self_]

name: calcium
decay: null
