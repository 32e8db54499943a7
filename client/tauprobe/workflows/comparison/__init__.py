"""`compare`: one set of draws, put to every candidate classifier."""
