"""Recordings: checking, binning and splitting them."""
