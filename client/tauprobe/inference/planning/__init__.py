"""How many more draws a fit needs, where to make them, and which to query."""
