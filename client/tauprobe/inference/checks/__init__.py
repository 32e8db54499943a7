"""Tests of a fit and of its model, and the warnings that they call for."""
