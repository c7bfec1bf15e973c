defaults: [/shared/simulated@_here_, _self_]

name: voltage
