"""What to fit: candidates, folds, sizes and windows, chosen on validation data."""
