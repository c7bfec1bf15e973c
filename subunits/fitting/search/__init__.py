"""Candidates: how they are trained on folds, scored, and chosen among."""
