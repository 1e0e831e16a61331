"""Questions that take many evaluations of one model."""
