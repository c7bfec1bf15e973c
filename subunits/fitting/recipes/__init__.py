"""How each family is started and trained. `families.py` finds a recipe by its file's name."""
