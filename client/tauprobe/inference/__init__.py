"""From a catalogue and a Monte Carlo sample to parameters and both kinds of error."""
