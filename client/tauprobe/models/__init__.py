"""Populations and their detection: how to draw objects, and their densities."""
