"""DataFrames, and Parquet files by way of them."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base.checks import Array
from fedctrl.base.errors import ArgumentError
from fedctrl.logs._arrays import cells_of, example_of, head_of, whole_block
from fedctrl.logs._table import HEAD_CELLS, Block, Cells, Source, Table, is_word


def frame_table(df: Any, source: Source) -> Table:
    """The columns, then any outer levels of the index as further columns, then the index itself."""
    if not isinstance(df, pd.DataFrame):
        raise ArgumentError(f"df must be a pandas DataFrame, not a {type(df).__name__}. For arrays, use Dataset(u, y).")
    if not df.size:
        raise source.error(f"it is empty, with shape {df.shape}. A log needs rows and columns.")
    columns = [df.iloc[:, i] for i in range(df.shape[1])] + _levels(df)
    labels = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in df.columns]
    is_numbered = labels == list(map(str, range(len(labels)))) and not any(df.index.names)

    def read(chosen: list[int]) -> Iterator[Block]:
        yield whole_block([_cells(columns[i]) for i in chosen])

    early = [_vector(column.iloc[:HEAD_CELLS]) for column in columns]
    examples = [example_of(vector) for vector in early]
    # An index of tags or of units is a column like any other.
    is_index_of_labels = bool(df.index.names[-1]) and is_word(examples[-1]) and early[-1].dtype.kind not in "mM"
    return Table(
        source,
        names=None if is_numbered else labels + [str(name or "") for name in df.index.names],
        examples=examples,
        read=read,
        head=cache(lambda i: head_of(early[i])),
        index=None if is_index_of_labels else len(columns) - 1,
        has_float_index=early[-1].dtype.kind == "f",
        length=len(df),
    )


def parquet_table(path: Path, source: Source) -> Table:
    import pyarrow.parquet as pq

    with open(path, "rb") as stream, pq.ParquetFile(stream) as file:
        rows, schema = file.metadata.num_rows, file.schema_arrow
        batches = islice(file.iter_batches(HEAD_CELLS), 1)
        head = pa.Table.from_batches(batches, schema).to_pandas()
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = [name for name in schema.names if name not in indexes]

    def with_index(df: Any) -> Any:
        """pandas stores an evenly spaced index as its start and step, and loses it in any part of the file."""
        if indexes and isinstance(even := indexes[-1], dict):
            start, step = even["start"], even["step"]
            df.index = pd.RangeIndex(start, start + step * len(df), step, name=even["name"])
        return df

    def read(chosen: list[int]) -> Iterator[Block]:
        """Only the chosen columns are loaded: a historian's file may have thousands."""
        source.check_size(rows * len(chosen))
        loaded = [i for i in dict.fromkeys(chosen) if i < len(fields)]
        with open(path, "rb") as stream, pq.ParquetFile(stream) as file:
            # Without a column, there would be no rows for the index.
            part = file.read([fields[i] for i in loaded or [0]], use_threads=False, use_pandas_metadata=True)
        df = with_index(part.to_pandas(split_blocks=True))
        del part
        pa.default_memory_pool().release_unused()  # The file's pages, as large again as the columns.
        columns = {i: df.iloc[:, j] for j, i in enumerate(loaded)}
        if max(chosen) >= len(fields):
            columns |= dict(enumerate(_levels(df), len(fields)))
        yield whole_block([_cells(columns[i]) for i in chosen])

    # Without text, there is no need to read the file once more in search of its decimal mark.
    has_text = any(dtype.kind not in "biufmM" for dtype in [*head.dtypes, head.index.dtype])
    return replace(frame_table(with_index(head), source), read=read, length=rows, decimal=None if has_text else ".")


def _levels(df: Any) -> list[Any]:
    return [pd.Series(df.index.get_level_values(level)) for level in range(df.index.nlevels)]


def _cells(column: Any) -> Cells:
    if isinstance(column.dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(column.cat.categories) == "string":
        column = column.astype(object)
    if pd.api.types.infer_dtype(column) == "string":
        text = pa.table({"text": column})["text"].cast(pa.string()).combine_chunks()
        return pc.utf8_trim_whitespace(text.fill_null(""))
    return cells_of(_vector(column))


def _vector(column: Any) -> Array:
    """A Series as NumPy holds it, with times in UTC and pandas' own missing values as NaN or None."""
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy()
    if isinstance(column.dtype, np.dtype) or column.dtype.kind == "m":
        return column.to_numpy()
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    return column.to_numpy(object)
