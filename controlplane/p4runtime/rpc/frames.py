"""Joins consecutive HTTP/2 DATA frames before h2 parses them.

A switch sends each packet-in as a frame of its own, and h2 spends longer on a frame than the core
does on a miss. Adjacent DATA frames of one stream are equivalent to one frame with all their data.

The joiner also removes a graceful GOAWAY frame, because h2 would reject everything that follows it,
including the responses to calls in flight.
"""

_HEAD_BYTES = 9
_PLAIN_DATA = b"\0\0"  # These are the frame type DATA and a flags byte of 0.
_GOAWAY = b"\7"
_NO_ERROR = bytes(4)


class FrameJoiner:
    """Joins DATA frames, and removes a graceful GOAWAY, in the bytes from one connection."""

    def __init__(self, max_payload_bytes: int) -> None:
        """`max_payload_bytes` is the largest payload of a frame, in bytes."""
        self._max_payload_bytes = max_payload_bytes
        self._unfinished = b""
        self.last_stream: int | None = None
        """After a graceful GOAWAY, the id of the last stream that the server may still serve."""

    def join(self, data: bytes) -> bytes:
        """Return the complete frames received so far, joined, and keep any partial frame."""
        data = self._unfinished + data
        offset = 0
        parts = list[bytes]()
        run = b""
        run_bytes = 0
        run_head = 0
        while offset + _HEAD_BYTES <= len(data):
            size = int.from_bytes(data[offset : offset + 3])
            kind = data[offset + 3 : offset + _HEAD_BYTES]
            end = offset + _HEAD_BYTES + size
            if size > self._max_payload_bytes:  # This is not HTTP/2. Let h2 report the error.
                parts.append(data[offset:])
                offset = len(data)
                break
            if end > len(data):
                break
            body = data[offset + _HEAD_BYTES : end]
            if kind == run and run_bytes + size <= self._max_payload_bytes:
                run_bytes += size
                parts[run_head] = run_bytes.to_bytes(3) + kind
            elif kind.startswith(_GOAWAY) and body[4:8] == _NO_ERROR:
                self.last_stream = int.from_bytes(body[:4])
                body = b""
            else:
                run = kind * kind.startswith(_PLAIN_DATA)
                run_bytes = size
                run_head = len(parts)
                parts.append(data[offset : offset + _HEAD_BYTES])
            parts.append(body)
            offset = end
        self._unfinished = data[offset:]
        return b"".join(parts)
