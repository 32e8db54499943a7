"""The selection-corrected likelihood in `corrected.py`, and the parts that it is built from."""
