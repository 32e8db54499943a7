"""The HTTP routes, and the protocol that they speak."""
