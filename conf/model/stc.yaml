defaults: [/shared/model@_here_, /shared/link@_here_, _self_]

name: stc
excitatory: auto
suppressive: auto
shifts: 12
dimensions: 1
