"""Recordings: checking, binning, splitting and reading them."""
