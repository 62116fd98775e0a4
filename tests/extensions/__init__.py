"""Loads the test extension, everything.p4, and builds the frames that choose its parts."""

from pathlib import Path

from controlplane import Flow
from controlplane.p4runtime.pipeline import pipeline
from flowbed.p4c import load_extension
from flowbed.traffic.frames import build

FRAME = build(Flow.of("10.0.0.1", "10.0.0.2", 17, 1, 2), 60)


def extended_pipeline():
    return pipeline(10, 3, program=load_extension(Path(__file__).with_name("everything.p4")))


def frame_for(part, value, variant=0, frame=FRAME):
    """Return a frame that makes the extension run one variant of one part on a 48-bit value."""
    return value.to_bytes(6) + (variant << 4 | part).to_bytes(6) + frame[12:]


HASH_FRAMES = [frame_for(0, 0x123456789ABC, variant) for variant in range(8)]
"""One frame for each call of `hash`. The comparison with BMv2 also sends these."""
