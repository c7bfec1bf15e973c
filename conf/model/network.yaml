defaults: [/shared/model@_here_, /shared/kernels@_here_, _self_]

name: network
population: true
history: 0
optimizer: adam
learning_rate: 0.02
members: auto
subunits: auto
convolutional: auto
kernel_window: auto
adaptation: auto
membranes: auto
deep: auto
psc: auto
maps: auto
weight_decay: auto
dropout: auto
depth: auto
jitter: auto
readout: auto
core: null  # a pretrained image network, by its hub name or its folder
core_layer: auto
