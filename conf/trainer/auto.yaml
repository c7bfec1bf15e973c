accelerator: auto  # a GPU if there is one
