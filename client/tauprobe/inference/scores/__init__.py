"""A classifier's score as part of each object's data: its calibration, and the test of that against the catalogue."""
