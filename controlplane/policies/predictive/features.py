"""What `predictive` records about each flow, and the features and training samples it derives.

A feature is a combination of facts, such as the flow's service together with the length of its last
pause. Each combination is hashed to a row of the weights in `hazard.py`.
"""

import math
import zlib
from collections import OrderedDict
from typing import Final

import numpy as np

from controlplane import Flow

from .hazard import ROWS, Array

MAX_TRACKED_FLOWS = 60_000
"""The tracker holds this many flows plus the table's size, and forgets the least recently seen."""
PAUSE_S: Final = 0.6
"""A silence longer than this is a pause, which ends one of the flow's active periods."""
FEATURES = 13
INITIAL_WEIGHTS = (-0.5, 0.3, 0.3, 0.3, -1.0, 1.0, 1.0)
"""The starting weights of the first seven features, which are not hashed. Rows 0 to 3 are for a
flow seen once, twice, a few times and many times. Row 4 is for a closed flow. Rows 5 and 6 are for
an expected reply: row 5 if the reply's flow has not sent before, and row 6 if it has.
"""

_EXPECTED_REPLY: Final = 5
_OCTAVES: Final = 1.4426950408889636
"""This is 1 / ln 2, rounded up so that `_level` is exact for a power of two."""
_GROWTH = 1.5
"""A continuing silence gives a new training sample each time that it grows by this factor."""
_SYN_ACK_FIN_RST: Final = 0x17
_SRC: Final = slice(0, 16)
_DST: Final = slice(16, 32)
"""Slicing a flow's bytes is faster than building its address objects."""
_MASK: Final = ROWS - 1


def _level(value: float, steps_per_octave: int) -> int:
    """Quantise a value on a logarithmic scale."""
    return int(math.log(value + 1) * _OCTAVES * steps_per_octave)


class FlowTrack:
    """The record of one flow: its identity, its packets and pauses, and its current features."""

    __slots__ = (
        "burst",
        "closed",
        "dst",
        "features",
        "last_s",
        "packets",
        "pair",
        "pause",
        "pause_before",
        "periods",
        "reply",
        "row",
        "sent_s",
        "service",
        "src",
    )

    def __init__(self, flow: Flow, row: int) -> None:
        src_port = flow.src_port
        dst_port = flow.dst_port
        # The lower port is assumed to be the server's, so no list of known ports is needed.
        self.service = min(src_port, dst_port) << 9 | flow.protocol << 1 | (src_port < dst_port)
        self.src = zlib.crc32(flow[_SRC])
        self.dst = zlib.crc32(flow[_DST])
        self.pair = hash((self.src, self.dst, self.service)) & 0xFFFF_FFFF_FFFF
        self.row = row
        """The flow's row in the tracker's arrays."""
        self.packets = self.burst = self.periods = self.pause = self.pause_before = self.closed = 0
        self.sent_s = 0.0
        """The time of the flow's last packet."""
        self.last_s = 0.0
        """The time from which the flow's idle age counts. This is the flow's last packet, or a
        later request in the reverse direction.
        """
        self.features: tuple[int, ...] = ()
        self.reply: FlowTrack | None = None
        """The track of the reverse flow, if there is one."""


class FlowTracker:
    """Keeps a `FlowTrack` for each recent flow, and turns their silences into training samples."""

    def __init__(self, table_size: int) -> None:
        self.tracks: OrderedDict[Flow, FlowTrack] = OrderedDict()
        self.answers = 0
        """The number of expected replies that have come."""
        self._limit = MAX_TRACKED_FLOWS + table_size
        self._features = np.zeros((self._limit, FEATURES), np.int32)
        self._last_s = np.zeros(self._limit)
        # For each flow, this is how much of its current silence the model has been trained on.
        self._trained_s = np.zeros(self._limit)
        # Whether each flow has a rule. Such a flow's silence is known only at a poll.
        self._hidden = np.zeros(self._limit, bool)
        self._changed: dict[int, FlowTrack] = {}
        self._returns: list[tuple[int, ...]] = []
        self._return_ages: list[tuple[float, float, bool]] = []

    def track(self, flow: Flow) -> FlowTrack:
        """Return a flow's track, creating it if necessary, and mark it as recently seen."""
        if track := self.tracks.get(flow):
            self.tracks.move_to_end(flow)
            return track
        row = len(self.tracks)
        if row == self._limit:
            forgotten = self.tracks.popitem(last=False)[1]
            row = forgotten.row
            forgotten.reply = None
            self._hidden[row] = False
        track = self.tracks[flow] = FlowTrack(flow, row)
        if reply := self.tracks.get(flow.reverse()):
            track.reply = reply
            reply.reply = track
        return track

    def hide(self, flow: Flow) -> None:
        """Record that a flow has a rule, which hides its packets until the next poll."""
        if track := self.tracks.get(flow):
            self._hidden[track.row] = True

    def reveal(self, flow: Flow, now_s: float) -> None:
        """Record that a flow's rule has left the table.

        Any hits since the last poll are lost with the rule, so that time is not trained on.
        """
        if track := self.tracks.get(flow):
            self._hidden[track.row] = False
            if self._changed.pop(track.row, None):
                self._features[track.row] = track.features
                self._last_s[track.row] = track.last_s
            self._trained_s[track.row] = max(now_s - track.last_s, 0.0)

    def _end_silence(self, track: FlowTrack, at_s: float, returned: bool) -> None:
        """Record a training sample for the part of a silence that has not been trained on yet."""
        if track.features:
            age_s = max(at_s - track.last_s, 0.0)
            trained_s = (
                0.0 if track.row in self._changed else min(self._trained_s.item(track.row), age_s)
            )
            self._returns.append(track.features)
            self._return_ages.append((trained_s, age_s, returned))

    def expect_reply(self, flow: Flow, flags: int, length: int, now_s: float) -> None:
        """Record that a request was seen, and restart the idle age of its reply flow, `flow`.

        `flags` and `length` describe the request's packet.
        """
        track = self.track(flow)
        if (request := track.reply) is None or track.last_s == now_s > track.sent_s:
            return
        self._end_silence(track, now_s, False)
        service = track.service
        known = min(track.packets, 2)
        kind = (flags & _SYN_ACK_FIN_RST, service & 511)
        tries = min(request.packets, 4)
        track.last_s = now_s
        track.features = (
            _EXPECTED_REPLY + bool(known),
            hash((20, known, kind)) & _MASK,
            hash((21, known, service)) & _MASK,
            hash((22, known, track.src, service & 511)) & _MASK,
            hash((23, known, track.dst, service & 511)) & _MASK,
            hash((24, known, track.pair)) & _MASK,
            hash((25, known, tries)) & _MASK,
            hash((26, known, service, flags)) & _MASK,
            hash((27, known, service, length)) & _MASK,
            hash((28, known, track.closed, request.closed)) & _MASK,
            hash((29, known, track.pair, length)) & _MASK,
            hash((30, known, track.src)) & _MASK,
            hash((31, known, track.dst)) & _MASK,
        )
        self._changed[track.row] = track

    def observe(
        self, track: FlowTrack, first_s: float, last_s: float, packets: int, size: int
    ) -> None:
        """Record `packets` packets, of `size` bytes in all, sent from `first_s` to `last_s`.

        The first packet ends the flow's silence. The flow's features are then computed again.
        """
        self._end_silence(track, first_s, True)
        if track.features and track.features[0] >= _EXPECTED_REPLY:
            self.answers += 1
        gap_s = max(first_s - track.sent_s, 0.0) if track.packets else 0.0
        if gap_s > PAUSE_S:
            track.pause_before = track.pause
            track.pause = _level(gap_s * 4, 3)
            track.periods += 1
            track.burst = 0
        track.packets += packets
        track.burst += packets
        if last_s > track.last_s or track.packets == packets:
            track.last_s = last_s
        track.sent_s = track.last_s
        service = track.service
        pause = track.pause
        closed = track.closed
        count = _level(track.packets, 2)
        burst = _level(track.burst, 2)
        periods = (track.periods + 1).bit_length()
        gap = int(gap_s * 100).bit_length()
        length = size // packets if packets < 3 else -_level(size / packets, 2)
        answered = 1 + track.reply.closed if track.reply and track.reply.packets else 0
        track.features = (
            4 if closed else min((track.packets - 1).bit_length(), 2) + (track.packets > 12),
            hash((0, closed, answered)) & _MASK,
            hash((1, closed, service)) & _MASK,
            hash((2, closed, track.src, service & 511)) & _MASK,
            hash((3, closed, track.dst, service & 511)) & _MASK,
            hash((4, closed, track.pair, periods > 1)) & _MASK,
            hash((5, closed, periods, count)) & _MASK,
            hash((6, closed, pause, pause == track.pause_before)) & _MASK,
            hash((7, closed, gap, burst)) & _MASK,
            hash((8, closed, service, length)) & _MASK,
            hash((9, closed, service, pause)) & _MASK,
            hash((10, closed, service, burst, periods > 1, answered)) & _MASK,
            hash((11, closed, track.pair, track.pause_before, pause)) & _MASK,
        )
        self._changed[track.row] = track

    def training_samples(self, now_s: float, polled: bool) -> tuple[Array, Array, Array, Array]:
        """Return the silences seen since the last call, as arguments for `HazardModel.learn`.

        `polled` says whether a poll has just shown which flows with rules are silent.
        """
        if self._changed:
            rows = list(self._changed)
            tracks = self._changed.values()
            self._features[rows] = [track.features for track in tracks]
            self._last_s[rows] = [track.last_s for track in tracks]
            self._trained_s[rows] = 0
            self._changed = {}
        count = len(self.tracks)
        age_s = now_s - self._last_s[:count]
        trained_s = self._trained_s[:count]
        silent = np.flatnonzero((age_s > trained_s * _GROWTH) & (polled | ~self._hidden[:count]))
        ages_s = np.array(self._return_ages).reshape(-1, 3)
        training_samples = (
            np.concatenate(
                [np.array(self._returns, np.int32).reshape(-1, FEATURES), self._features[silent]]
            ),
            np.concatenate([ages_s[:, 0], trained_s[silent]]),
            np.concatenate([ages_s[:, 1], age_s[silent]]),
            np.concatenate([ages_s[:, 2] > 0, np.zeros(len(silent), bool)]),
        )
        trained_s[silent] = age_s[silent]
        self._returns = []
        self._return_ages = []
        return training_samples

    def partners(self, tracks: list[FlowTrack | None]) -> tuple[Array, Array]:
        """Find the two directions of each connection among these tracks.

        Return two arrays. The first says whether each flow last sent within a second of its reverse
        flow. The second holds the index of that reverse flow in `tracks`, or -1.
        """
        place = {track: i for i, track in enumerate(tracks)}
        others = [
            place.get(t.reply, -1)
            if t
            and t.reply
            and t.packets
            and t.reply.packets
            and -1 < t.sent_s - t.reply.sent_s < 1
            else -2
            for t in tracks
        ]
        found = np.array(others, int)
        return found > -2, found.clip(-1)

    def state(self, rows: list[int], now_s: float) -> tuple[Array, Array]:
        """Return the features and idle ages of these rows, as of the last `training_samples`."""
        index = np.array(rows, int)
        return self._features[index], np.maximum(now_s - self._last_s[index], 0)
