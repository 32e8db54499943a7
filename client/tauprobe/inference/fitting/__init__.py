"""Maximizing the likelihood: the solver, and the fits that use it."""
