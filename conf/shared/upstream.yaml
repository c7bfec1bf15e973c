excitatory: auto
suppressive: auto
divisive: 0
upstream: auto
knots: auto
knot_spacing: even
smooth_upstream: auto
