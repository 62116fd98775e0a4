"""Parquet, through pyarrow. Its values are written as text, and then read as any table's."""

from collections.abc import Iterator
from ipaddress import ip_address
from typing import IO, Any

from controlplane.errors import InputError
from flowbed.inputs.traces.tables.layouts import Row

MAGIC = b"PAR1"
MAX_BYTES = 1 << 30
"""Its index is at its end, so it is held whole."""
_BATCH_ROWS = 8192


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, list):
        return ",".join(map(_text, value))
    return "" if value is None else str(value).strip()


def _texts(column: Any, arrow: Any) -> list[str]:
    kind = column.type
    if arrow.types.is_temporal(kind) and not arrow.types.is_duration(kind):
        if arrow.types.is_timestamp(kind):  # as UTC, whatever its zone is called
            column = column.cast(arrow.timestamp(kind.unit))
        column = column.cast(arrow.string())
    elif arrow.types.is_duration(kind):
        nanoseconds = column.cast(arrow.duration("ns")).cast(arrow.int64()).to_pylist()
        return ["" if n is None else f"{n / 1e9:.9f}" for n in nanoseconds]
    elif arrow.types.is_fixed_size_binary(kind) and kind.byte_width in (4, 16):
        return [str(ip_address(packed)) if packed else "" for packed in column.to_pylist()]
    return list(map(_text, column.to_pylist()))


def rows_of(file: IO[bytes], name: str) -> Iterator[Row]:
    try:
        import pyarrow as arrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{name}: Parquet needs pyarrow; install flowbed's extra with "
            "`pip install 'flowbed[parquet]'`"
        ) from None
    if len(data := file.read(MAX_BYTES + 1)) > MAX_BYTES:
        raise InputError(f"{name}: over the limit of {MAX_BYTES >> 30} GiB for a Parquet file")
    number = 0
    try:
        for batch in parquet.ParquetFile(arrow.BufferReader(data)).iter_batches(_BATCH_ROWS):
            table = arrow.Table.from_batches([batch])
            while any(arrow.types.is_struct(field.type) for field in table.schema):
                table = table.flatten()
            headings = tuple(table.column_names)
            for cells in zip(*(_texts(column, arrow) for column in table.columns), strict=True):
                yield Row(headings, cells, number := number + 1)
    except (arrow.ArrowException, OSError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{name}: not a whole Parquet file: {cause}") from None
