defaults: [/shared/model@_here_, /shared/upstream@_here_, /shared/kernels@_here_, _self_]

name: conv
convolutional: true
kernel_window: auto
position_scales: auto
linear: auto
l1_pooling: auto
smooth_pooling: auto
