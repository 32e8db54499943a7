"""Where to spend queries. Each sampler grows an unbiased `Sample` of the selected objects."""
