"""Joins runs of HTTP/2 DATA frames, before h2 sees them.

A switch sends each packet-in as a frame of its own, and h2 spends longer on a frame than the core
does on a miss. Adjacent frames of one stream mean the same as one frame with all their data.

It also takes out a graceful GOAWAY, after which h2 would refuse the rest of the calls under way.
"""

_HEAD_BYTES = 9
_PLAIN_DATA = b"\0\0"  # the type, and no flags
_GOAWAY = b"\7"
_NO_ERROR = bytes(4)


class FrameJoiner:
    def __init__(self, longest: int) -> None:
        """`longest` is the most that a frame may carry."""
        self._longest = longest
        self._unfinished = b""
        self.last_stream: int | None = None
        """After a graceful GOAWAY: the last that the server may still serve."""

    def join(self, data: bytes) -> bytes:
        """The whole frames among what has come so far. Only their boundaries change."""
        data = self._unfinished + data
        at = 0
        parts = list[bytes]()
        run = b""
        run_bytes = 0
        run_head = 0
        while at + _HEAD_BYTES <= len(data):
            size = int.from_bytes(data[at : at + 3])
            kind = data[at + 3 : at + _HEAD_BYTES]
            end = at + _HEAD_BYTES + size
            if size > self._longest:  # not HTTP/2, which is for h2 to say
                parts.append(data[at:])
                at = len(data)
                break
            if end > len(data):
                break
            body = data[at + _HEAD_BYTES : end]
            if kind == run and run_bytes + size <= self._longest:
                run_bytes += size
                parts[run_head] = run_bytes.to_bytes(3) + kind
            elif kind.startswith(_GOAWAY) and body[4:8] == _NO_ERROR:
                self.last_stream = int.from_bytes(body[:4])
                body = b""
            else:
                run = kind * kind.startswith(_PLAIN_DATA)
                run_bytes = size
                run_head = len(parts)
                parts.append(data[at : at + _HEAD_BYTES])
            parts.append(body)
            at = end
        self._unfinished = data[at:]
        return b"".join(parts)
