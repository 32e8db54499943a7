"""The SQLite file that keeps every answer and the ledger. docs/cache.md gives the stored format."""
