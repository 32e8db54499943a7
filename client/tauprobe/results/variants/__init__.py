"""What the variants of a study add to its result."""
