"""The validation of an analysis on mock catalogues whose truth is known."""
