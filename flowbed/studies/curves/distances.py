"""Stack distances (Mattson et al., 1970): how many other keys came since a packet's own last did.

Between a packet and the previous one of its key, every packet is of a distinct key, but for those
whose own previous packet lies there too. So the distance is the gap, less the earlier packets with
a later previous one. Those are counted for all packets at once, by a radix sort.
"""

import numpy as np

from flowbed.inputs.traces.trace import Array


def _greater_before(ranks: Array) -> Array:
    """For each value of a permutation, by that value: how many greater ones stand before it."""
    places = np.arange(len(ranks), dtype=np.int32)
    counts = np.zeros(len(ranks), np.int32)
    for bit in reversed(range(max(len(ranks) - 1, 0).bit_length())):
        # Values that agree above this bit now stand together, and in their first order.
        start = places >> bit + 1 << bit + 1
        one = ranks >> bit & 1
        ones_before = np.cumsum(one, dtype=np.int32) - one - (start >> 1)
        counts += ones_before * (1 - one)
        moved = np.where(one, start + (1 << bit) + ones_before, places - ones_before)
        ranks[moved] = ranks.copy()
        counts[moved] = counts.copy()
    return counts


def stack_distances(previous: Array) -> Array:
    """Of the packets that have a previous one, given by its position. The others have -1."""
    distances = np.where(previous < 0, np.int32(-1), np.int32(0))
    # A packet that directly follows one of its key changes no other's distance.
    places = np.arange(len(previous), dtype=np.int32)
    kept = (previous < 0) | (previous != places - 1)
    position = np.cumsum(kept, dtype=np.int32) - 1
    repeats = np.flatnonzero(kept & (previous >= 0)).astype(np.int32)
    before = position[previous[repeats]]
    followed = np.zeros(len(previous), np.int32)
    followed[before] = 1
    ranks = np.cumsum(followed, dtype=np.int32)[before] - 1
    del places, kept, followed
    distances[repeats] = position[repeats] - before - 1 - _greater_before(ranks.copy())[ranks]
    return distances
