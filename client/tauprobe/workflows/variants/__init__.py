"""The variants of a study, which `run` fits after the study itself."""
