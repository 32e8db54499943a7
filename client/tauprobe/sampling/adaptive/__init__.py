"""The adaptive sampler, which `sampler.py` describes."""
