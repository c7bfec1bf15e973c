defaults: [/shared/model@_here_, /shared/kernels@_here_, _self_]

name: clustering
subunits: auto
population: true
hierarchical: false
free_filters: true
convolutional: false
restarts: auto
