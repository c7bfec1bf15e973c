# @package _global_
# The NIM fitted as McFarland, Cui and Butts 2013 describe.
defaults:
  - override /model: nim

model:
  order: alternate
  upstream: monotone
  output: softplus
  start: gqm
  lnl1: 0
