defaults: [/shared/simulated@_here_, _self_]

name: auditory_population
cells: null
repeats: null
