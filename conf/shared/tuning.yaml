# Fine-tuning: these apply with init_from, or to a module given to su.fit.
tune: auto
freeze: none
anchor: auto
units: auto  # same: a change in the stimulus's spread is one of contrast; new: one of units
