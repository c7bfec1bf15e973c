accelerator: auto  # a GPU if there is one
devices: 1
nodes: 1
threads: auto      # all that torch takes; in a sweep, the worker's share
