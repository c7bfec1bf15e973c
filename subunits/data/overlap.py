from subunits.data.splits import kept_apart as kept_apart
