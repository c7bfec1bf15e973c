accelerator: auto  # cpu, gpu, cuda or mps; auto takes CUDA if it is there
devices: 1         # how many, or a list of GPUs such as [1]
nodes: 1
threads: auto      # all that torch takes; in a sweep, the worker's share
