accelerator: auto  # cpu, gpu, cuda or mps; auto takes CUDA if it is there, unless the fit is small
devices: 1         # how many, or a list of GPUs such as [1]
nodes: 1
threads: auto      # the cores that the process may use; in a sweep, the run's share
workers: auto      # processes for cells and folds; auto: one for each thread, as memory allows
