"""The bundle, from which a result can be computed again."""
