"""The study file, and the one place where models, samplers, queries and the fit meet."""
