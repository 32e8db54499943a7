"""How results appear in a notebook: as short text, as HTML, as DataFrames and as figures. See docs/notebooks.md."""
