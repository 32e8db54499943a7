"""Light curves: a survey's own, read from its files, and draws rendered as noisy photometry."""
