"""The keys and types of the dicts inside results. docs/results.md and the pages that it links say what each key means."""
