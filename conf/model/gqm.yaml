defaults: [/shared/model@_here_, _self_]

name: gqm
excitatory: auto
suppressive: auto
restarts: 1
