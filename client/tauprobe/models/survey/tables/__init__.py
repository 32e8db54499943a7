"""Reading a table of light-curve fits as the survey model's columns."""
