kernel_size: auto
stride: auto
