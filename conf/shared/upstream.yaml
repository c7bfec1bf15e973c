excitatory: auto
suppressive: auto
divisive: 0
upstream: auto
knots: 13
knot_spacing: even
smooth_upstream: auto
