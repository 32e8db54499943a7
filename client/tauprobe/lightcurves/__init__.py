"""Draws rendered as noisy photometry."""
