"""What a family's candidates share: the crop, the lengths, the bases and the likelihood."""
