"""The SQLite file that keeps every answer and the ledger. Nothing here knows of HTTP.

This is format 1, held in `PRAGMA user_version`. `application_id` is the bytes `TAUP`. A row of each table is:

    answer_sets  One model: its identity, version, inputs, and up to 32 canaries as JSON, in the column `witnesses`.
    ledger       One stage of one run: its counts and state, and its own canaries while it is unchecked.
    blocks       Up to 1,020 answers of one ledger entry. Its id is `set << 32 | number`, in order of arrival.
    segments     The index of a range of blocks, with the first posting of each page as `fences`.
    pages        Up to 670 postings. Its id is `segment << 32 | number`.
    thresholds   The threshold that one model declared, as JSON. This table may be absent.

A blob starts with a big-endian XXH3-64 checksum of the rest, which is little-endian. The checksum's seed is
`id ^ entry_id` for a block, `id` for a page, and `id + first_block + blocks + objects` for fences. A block holds three
arrays, sorted by key: the keys' high halves, their low halves, and float64 scores. ../keys.py defines a key.

The index, which index.py explains, can be rebuilt from the blocks. A page stores the low 6 bytes of each posting, and
its postings share their top byte with its fence. A new segment is merged with earlier ones of up to twice its size, to
a limit of 2^25 objects. A segment that is read often stays in memory, at 8 bytes an object and up to 1 GiB for each
classifier, with a Bloom filter of up to 256 MiB.
"""
