"""Standardizable candles over a range of redshifts, in one or more samples. docs/survey.md has the model."""
