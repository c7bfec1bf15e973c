# @package _global_
# The two stages of Shah et al. 2020, and no more.
defaults:
  - override /model: clustering

model:
  free_filters: false
  cell_scales: true
  history: 0
