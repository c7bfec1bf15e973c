defaults: [/shared/model@_here_, _self_]

name: nim
excitatory: auto
suppressive: auto
upstream: auto
knots: 13
knot_spacing: even
smooth_upstream: auto
order: joint
start: auto
restarts: auto
