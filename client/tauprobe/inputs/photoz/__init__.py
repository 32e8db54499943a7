"""The law of the errors of photometric redshifts, as a study's tables show it."""
