# The penalties of single families, for a model that is handed in.
smooth_upstream: auto
smooth_psc: auto
smooth_link: auto
balance: auto
ridge_kernel: auto
l1_pooling: auto
smooth_pooling: auto
