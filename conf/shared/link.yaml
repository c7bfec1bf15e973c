knots: auto
smooth_link: auto
