from hypothesis import given
from hypothesis import strategies as st

from controlplane.p4runtime.rpc.frames import FrameJoiner

LONGEST = 20
frames = st.lists(
    st.tuples(
        st.sampled_from([0, 0, 0, 1]),
        st.sampled_from([0, 0, 0, 1, 8]),
        st.sampled_from([1, 1, 3]),
        st.binary(max_size=8),
    )
)


def pack(kind, flags, stream, data):
    return len(data).to_bytes(3) + bytes([kind, flags]) + stream.to_bytes(4) + data


def meaning(wire):
    """Yield (stream id, byte) for each HTTP/2 DATA frame without flags, and other frames whole."""
    while wire:
        end = 9 + int.from_bytes(wire[:3])
        assert end <= min(9 + LONGEST, len(wire))
        if wire[3:5] == bytes(2):
            yield from ((wire[5:9], byte) for byte in wire[9:end])
        else:
            yield wire[:end]
        wire = wire[end:]


@given(frames, st.integers(1, 200))
def test_joining_keeps_the_meaning_however_the_reads_fall(frames, step):
    wire, joiner = b"".join(pack(*frame) for frame in frames), FrameJoiner(LONGEST)
    reads = (joiner.join(wire[at : at + step]) for at in range(0, len(wire), step))
    assert [each for read in reads for each in meaning(read)] == list(meaning(wire))


def test_a_run_becomes_one_frame_and_other_protocols_pass():
    assert FrameJoiner(LONGEST).join(pack(0, 0, 1, b"ab") * 3) == pack(0, 0, 1, b"ababab")
    assert FrameJoiner(LONGEST).join(text := b"HTTP/1.1 400 Bad Request") == text
