# @package _global_
# The CBSM with the form, sizes and start of Latimer et al. 2014.
defaults:
  - override /model: cbsm

model:
  excitatory: 1
  suppressive: 1
  output: exp
  start: push_pull
  basis_size: 12
  lnl1: 0
  l1: 0
