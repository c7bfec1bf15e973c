"""How far a fit can be trusted: scores, verdicts, error bands and flags."""
