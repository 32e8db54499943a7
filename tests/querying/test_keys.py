import struct

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tauprobe.querying.keys import Keys, distinct, hash_objects

MASK = 2**64 - 1


def reference_key(values):
    """The hash that keys.py describes, in Python's own integers."""
    high, low = 0x243F6A8885A308D3, 0x13198A2E03707344
    for value in values:
        word = struct.unpack("<Q", struct.pack("<d", value or 0.0))[0] if isinstance(value, float) else value
        high ^= word & MASK
        high = (high ^ high >> 30) * 0xBF58476D1CE4E5B9 & MASK
        high = (high ^ high >> 27) * 0x94D049BB133111EB & MASK
        high ^= high >> 31
        low = (low + word) & MASK
        low = (low ^ low >> 33) * 0xFF51AFD7ED558CCD & MASK
        low = (low ^ low >> 33) * 0xC4CEB9FE1A85EC53 & MASK
        low = ((low ^ low >> 33) + high) & MASK
    return high, low


def key(*values):
    keys = hash_objects([np.array([value]) for value in values])
    return int(keys.high[0]), int(keys.low[0])


def test_the_hash_is_pinned():
    assert key(23.5, -0.1, 1) == (0x5270EDE44B62A325, 0xE705B555DEA449F4)


@given(st.lists(st.floats(allow_nan=False) | st.integers(-(2**63), 2**63 - 1), min_size=1, max_size=5))
def test_the_hash_follows_its_definition(values):
    assert key(*values) == reference_key(values)


def test_equal_values_share_a_key_and_others_do_not():
    assert key(-0.0, 1.0) == key(0.0, 1.0)
    assert key(np.float32(0.25), np.int8(-1)) == key(0.25, -1)
    assert key(1.0, 2.0) != key(2.0, 1.0)
    assert key(2**62) != key(2**62 + 1)
    assert key(1.0) != key(np.nextafter(1.0, 2))


def test_byte_order_strides_and_chunks_do_not_matter():
    values = np.random.default_rng(0).random(80_000)[::2]
    keys = hash_objects([values.astype(">f8"), values])
    assert (int(keys.high[-1]), int(keys.low[-1])) == reference_key([float(values[-1])] * 2)


def test_a_regular_grid_gives_uniform_keys_with_no_collision():
    grid = [axis.ravel() for axis in np.meshgrid(np.arange(-256.0, 256), np.arange(512))]
    keys = hash_objects(grid)
    for lane in (keys.high, keys.low):
        assert len(np.unique(lane)) == len(lane)
        counts = np.bincount((lane >> np.uint64(56)).astype(int))
        assert abs(np.sum((counts - 1024) ** 2 / 1024) - 255) < 4 * np.sqrt(2 * 255)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 2))))
def test_distinct_sorts_and_groups_even_where_first_halves_tie(pairs):
    keys = Keys(*np.array(pairs, np.uint64).reshape(-1, 2).T)
    unique, rows, position = distinct(keys)
    found = list(zip(unique.high.tolist(), unique.low.tolist(), strict=True))
    assert found == sorted(set(pairs)) == [pairs[row] for row in rows]
    assert [found[at] for at in position] == pairs
