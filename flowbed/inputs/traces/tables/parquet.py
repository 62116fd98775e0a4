"""Splits a Parquet file into rows, with pyarrow.

Values are converted to text, so that they are parsed like those of any other table.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator
from ipaddress import ip_address
from typing import IO, Any, NamedTuple

from controlplane.errors import InputError
from flowbed.inputs.traces.tables.columns import Row

MAGIC = b"PAR1"
MAX_BYTES = 1 << 30
"""The limit on a file's size.

Parquet's index is at the end, so the whole file is held in memory.
"""
MAX_BYTES_PER_ROW = 1000
"""The limit on a used column's mean unpacked size per row.

It applies only where the column takes more than `_BUDGET_BYTES` in one row group.
"""
_BUDGET_BYTES = 32 << 20
"""The limit on the total size of the unused columns that are read from one row group.

Unused columns are needed only for warnings. The smallest are read first.
"""
_BATCH_ROWS = 8192
_DELTA_BATCH_ROWS = 64
"""The batch size for delta-encoded strings, which may unpack to far more than the index says."""
_NOT_READ = "(not read)"


class _ArrowColumn(NamedTuple):
    """One column of the table, as the reader presents it."""

    header: str
    leaves: range
    """The physical Parquet columns behind this column. A list of structs or a map has several."""
    is_list: bool


def _leaf_count(kind: Any) -> int:
    """Return the number of physical Parquet columns that store an Arrow type."""
    kind = getattr(kind, "storage_type", kind)
    return sum(_leaf_count(kind.field(i).type) for i in range(kind.num_fields)) or 1


def _columns(
    fields: Iterable[Any], arrow: Any, prefix: str = "", leaf: int = 0
) -> list[_ArrowColumn]:
    """List a schema's columns. Each field of a struct becomes a column with a dotted path."""
    columns = []
    for field in fields:
        leaves = range(leaf, leaf + _leaf_count(field.type))
        if arrow.types.is_struct(field.type):
            columns += _columns(field.type, arrow, f"{prefix}{field.name}.", leaf)
        else:
            is_list = getattr(field.type, "storage_type", field.type).num_fields > 0
            columns.append(_ArrowColumn(prefix + field.name, leaves, is_list))
        leaf = leaves.stop
    return columns


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, list):
        return ",".join(map(_text, value))
    return "" if value is None else str(value).strip()


def _texts(array: Any, arrow: Any) -> Iterable[str]:
    """Convert an Arrow array to text.

    To bound memory, each dictionary value is converted only once, and lists are joined lazily.
    """
    kind = array.type
    if arrow.types.is_dictionary(kind):
        present = array.indices.drop_null().unique()
        values = _texts(array.dictionary.take(present), arrow)
        texts = dict(zip(present.to_pylist(), values, strict=True))
        return [texts.get(index, "") for index in array.indices.to_pylist()]
    if arrow.types.is_list(kind) or arrow.types.is_large_list(kind):
        items = iter(_texts(array.flatten(), arrow))
        lengths = array.value_lengths().to_pylist()
        return (",".join(itertools.islice(items, length or 0)) for length in lengths)
    # Append the type's unit, so that the header's unit is not applied as well.
    if arrow.types.is_duration(kind):
        return ["" if n is None else f"{n}{kind.unit}" for n in array.cast("int64").to_pylist()]
    if arrow.types.is_fixed_size_binary(kind) and kind.byte_width in (4, 16):
        return [str(ip_address(packed)) if packed else "" for packed in array.to_pylist()]
    if arrow.types.is_timestamp(kind):  # Read it as UTC, whatever its time zone.
        array = array.cast(arrow.timestamp(kind.unit))
    if arrow.types.is_temporal(kind):
        array = array.cast(arrow.string())
    return list(map(_text, array.to_pylist()))


def _unpacked_bytes(column: _ArrowColumn, group: Any, schema: Any) -> int:
    """Estimate from the file's index how much memory it takes to read one column of a row group."""
    size = 0
    for leaf in column.leaves:
        chunk = group.column(leaf)
        values = chunk.num_values if column.is_list else min(chunk.num_values, _BATCH_ROWS)
        size += chunk.total_uncompressed_size + values * max(schema.column(leaf).length, 8)
    return size


def _chosen(
    columns: list[_ArrowColumn], used: set[int], group: Any, schema: Any, name: str
) -> set[int]:
    """Return the indexes of the columns to read from a row group."""
    sizes = [_unpacked_bytes(column, group, schema) for column in columns]
    for index in used:
        if sizes[index] > max(_BUDGET_BYTES, MAX_BYTES_PER_ROW * group.num_rows):
            raise InputError(
                f"{name}: column {columns[index].header[:60]!r} unpacks to more than the limit "
                f"of {MAX_BYTES_PER_ROW:,} bytes a row"
            )
    unused = [i for i, column in enumerate(columns) if i not in used and not column.is_list]
    unused.sort(key=sizes.__getitem__)
    totals = itertools.accumulate(sizes[index] for index in unused)
    return used | {i for i, total in zip(unused, totals, strict=True) if total <= _BUDGET_BYTES}


def _open(data: bytearray, arrow: Any, parquet: Any) -> tuple[Any, int]:
    """Return a reader that keeps strings dictionary-encoded, and the number of rows per batch."""
    metadata = parquet.read_metadata(arrow.BufferReader(data))
    groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
    encodings = {
        leaf: {encoding for group in groups for encoding in group.column(leaf).encodings}
        for leaf in range(metadata.num_columns)
        if metadata.schema.column(leaf).physical_type == "BYTE_ARRAY"
    }
    delta = {"DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"}
    encoded = [
        metadata.schema.column(leaf).path
        for leaf, names in encodings.items()
        if not names & delta and names & {"RLE_DICTIONARY", "PLAIN_DICTIONARY"}
    ]
    reader = parquet.ParquetFile(
        arrow.BufferReader(data), metadata=metadata, read_dictionary=encoded
    )
    shares_prefixes = any("DELTA_BYTE_ARRAY" in names for names in encodings.values())
    return reader, _DELTA_BATCH_ROWS if shares_prefixes else _BATCH_ROWS


def _fields(
    batch: Any, headers: tuple[str, ...], used: set[int], arrow: Any, name: str
) -> Iterator[Iterable[str]]:
    """Yield each column's values as text. A column that was not read gets a placeholder."""
    table = arrow.Table.from_batches([batch])
    while any(arrow.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    arrays: dict[str, list[Any]] = {}
    for header, chunked in zip(table.column_names, table.columns, strict=True):
        arrays.setdefault(header, []).append(chunked.chunk(0))
    for index, header in enumerate(headers):
        texts: Iterable[str] = itertools.repeat(_NOT_READ, batch.num_rows)
        try:
            if arrays.get(header):
                texts = _texts(arrays[header].pop(0), arrow)
        except (arrow.ArrowException, ValueError, OverflowError) as error:
            if index in used:
                cause = str(error).partition("\n")[0]
                raise InputError(f"{name}: column {header[:60]!r}: {cause}") from None
        yield texts


def rows_of(
    file: IO[bytes], name: str, find_used: Callable[[tuple[str, ...]], set[int]]
) -> Iterator[Row]:
    """Yield the rows of a Parquet file.

    `find_used` takes the headers, and returns the indexes of the columns that must be read.
    """
    try:
        import pyarrow as arrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{name}: Parquet needs pyarrow; install flowbed's extra with "
            "`pip install 'flowbed[parquet]'`"
        ) from None
    data = bytearray()
    while len(data) <= MAX_BYTES and (chunk := file.read(1 << 20)):
        data += chunk
    if len(data) > MAX_BYTES:
        raise InputError(f"{name}: over the limit of {MAX_BYTES >> 30} GiB for a Parquet file")
    number = 0
    try:
        reader, batch_rows = _open(data, arrow, parquet)
        columns = _columns(reader.schema_arrow, arrow)
        headers = tuple(column.header for column in columns)
        used = find_used(headers)
        for group in range(reader.num_row_groups):
            chosen = _chosen(columns, used, reader.metadata.row_group(group), reader.schema, name)
            chosen_headers = list(dict.fromkeys(headers[index] for index in sorted(chosen)))
            for batch in reader.iter_batches(batch_rows, [group], chosen_headers):
                for values in zip(*_fields(batch, headers, used, arrow, name), strict=True):
                    yield Row(headers, values, number := number + 1)
    except InputError:
        raise
    except (arrow.ArrowException, OSError, ValueError) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{name}: not a whole Parquet file: {cause}") from None
