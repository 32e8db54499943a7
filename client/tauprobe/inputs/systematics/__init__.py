"""A study's [[systematics]], as shifts of the catalogue's objects."""

from tauprobe.inputs.systematics.reading import read_systematics

__all__ = ["read_systematics"]
