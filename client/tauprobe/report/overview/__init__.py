"""What a reader meets first: the model, the samples and the answer, for the page, the terminal and LaTeX."""
