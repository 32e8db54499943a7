"""Photometric redshifts: which rows have one, the law of their errors, and their bias."""
