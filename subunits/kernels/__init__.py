"""Compiled CPU loops. Each has a plain torch twin for other devices, which is its test oracle."""
