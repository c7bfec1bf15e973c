# null leaves a value to the cell's function in subunits.datasets.
duration: null
seed: 0
