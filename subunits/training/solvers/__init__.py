"""Ways to lower an `Objective`, a round at a time."""
