"""Blind analysis: the hidden offsets, and the result that is shifted by them."""
