"""How sure a fit is: scores, error bands, lesions and flags."""
