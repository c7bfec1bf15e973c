defaults: [/shared/model@_here_, /shared/kernels@_here_, _self_]

name: clustering
subunits: auto
population: true
cell_scales: false
hierarchical: false
free_filters: true
convolutional: false
restarts: auto
start: auto
