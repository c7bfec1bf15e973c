# @package _global_
# The GNM with the form and sizes of Butts et al. 2011 for full-field flicker.
defaults:
  - override /model: gnm

model:
  excitation: linear
  suppressive: 1
  upstream: monotone
  output: softplus
  window: 0.133
  psc: 0.015
  basis: sine
  basis_size: 10
  lnl1: 0
  l1: 0
