"""The forms in which surveys and brokers store photometry and visits, each read into plain tables."""
