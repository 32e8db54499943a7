"""The keys and types of the dicts inside results. docs/results.md says what each key means."""
