defaults: [/shared/model@_here_, /shared/upstream@_here_, _self_]

name: gnm
excitation: auto
psc: auto
smooth_psc: auto
