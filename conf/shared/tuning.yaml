# Fine-tuning: these apply with init_from, or to a module given to su.fit.
tune: auto
freeze: none
anchor: auto
