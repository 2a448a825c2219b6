"""Columns that hold typed values: NumPy's arrays, DataFrames, and Parquet files by way of them."""

import re
import zipfile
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
from fedctrl.logs._layout import stated_steps
from fedctrl.logs._request import Request
from fedctrl.logs._table import HEAD_CELLS, Block, Cells, Source, Stated, Table, as_text, is_word, listed

_ON_PACE = re.compile(r"(?:.*\.)?(?:h|T|(?i:d_?t\w*|t_?s(?:am\w*|_\w+)?|\w*(?:step|period|interval|rate|freq\w*)))")
"""Names that a script may give its sample time, among other things."""


def numpy_table(path: Path, source: Source, request: Request) -> Table:
    try:
        # Mapping a .npy file lets its size be checked before it takes memory.
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            arrays = {"": content}
        else:
            with content:
                source.check_size(_stored_values(content.zip))
                arrays = {name: np.asarray(content[name]) for name in content.files}
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise source.error("it holds Python objects, which are unsafe to load. Save arrays of numbers.") from None
    variables: dict[str, Array] = {}
    for name, array in arrays.items():
        fields = array.dtype.names or ()
        variables |= {f"{name}.{field}".lstrip("."): array[field] for field in fields} or {name: array}
    return arrays_table(variables, source, request)


def _stored_values(archive: zipfile.ZipFile) -> int:
    """The number of values in an .npz file, from its members' sizes and types."""
    count = 0
    for member in archive.infolist():
        with archive.open(member) as stream:
            item = re.search(rb"'descr': '[<>|=][biufc](\d+)'", stream.read(256))
        count += member.file_size // (int(item[1]) if item else 8)
    return count


def arrays_table(variables: dict[str, Array], source: Source, request: Request, hint: str = "") -> Table:
    """A vector is a column, and a matrix `u` gives u[0], u[1], … A matrix on its own is a table with no header."""
    arrays = {name: array.squeeze() for name, array in variables.items() if array.size > 1 and array.squeeze().ndim < 3}
    if request.sheet is not None:
        chosen = {name: array for name, array in arrays.items() if f"{name}.".startswith(f"{request.sheet}.")}
        if not chosen:
            problem = f"there is no variable {request.sheet!r}. Choose from {listed([*arrays])}."
            raise source.error(f"{problem} {hint}".strip())
        arrays = chosen
    if not arrays:
        raise source.error(f"it holds no vectors or matrices. {hint or 'Save the signals as time × signals.'}")
    if len(arrays) > 1 and any(a.ndim == 2 for a in arrays.values()) and int in map(type, request.signals):
        raise source.error(
            f"positions are ambiguous among its variables {listed([*arrays])}. "
            "Choose one with sheet=, or name the columns, as in 'y[0]'."
        )
    columns = _columns(arrays)
    names, vectors = list(columns), list(columns.values())
    is_bare = len(arrays) == 1 and not any(asked in names for asked in request.signals)

    def read(chosen: list[int]) -> Iterator[Block]:
        source.check_size(sum(len(vectors[i]) for i in chosen))
        if len({len(vectors[i]) for i in chosen}) > 1:
            sizes = ", ".join(f"{names[i]!r} has {len(vectors[i])}" for i in chosen)
            raise source.error(f"the variables differ in length: {sizes}. Save them with one value for each sample.")
        yield whole_block([cells_of(vectors[i]) for i in chosen])

    scalars = {name: v.item() for name, v in variables.items() if v.size == 1 and v.dtype.kind in "iuf"}
    steps = [step for name, number in scalars.items() for step in stated_steps(name, float(number), "", request)]
    hints = (f"{name} = {number:g}" for name, number in scalars.items() if number != 1 and _ON_PACE.fullmatch(name))
    return Table(
        source,
        names=None if is_bare else names,
        examples=[example_of(vector) for vector in vectors],
        read=read,
        head=cache(lambda i: head_of(vectors[i])),
        of_variables=True,
        stated=Stated(steps, remark_on_pace=next(hints, "")),
        hint=hint,
    )


def _columns(arrays: dict[str, Array]) -> dict[str, Array]:
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    columns: dict[str, Array] = {}
    for name, array in arrays.items():
        if array.ndim == 1:
            columns[name] = array
            continue
        # Time runs along the side that is as long as the vectors, or else along a much longer side.
        rows, width = array.shape
        across = rows not in lengths and (width in lengths or width > max(rows, 8))
        columns |= {f"{name}[{j}]": column for j, column in enumerate(array if across else array.T)}
    return columns


def cells_of(vector: Array) -> Cells:
    """Numbers and times as they are, and anything else as text."""
    return vector if vector.dtype.kind in "biufcmM" else pa.array(map(as_text, vector), pa.string())


def head_of(vector: Array, size: int = HEAD_CELLS) -> list[str]:
    """The first cells, as text."""
    early: Any = vector[:size]
    if early.dtype.kind in "mM":
        early = early.astype(f"{early.dtype.kind}8[us]").tolist()
    return [as_text(cell) for cell in early]


def example_of(vector: Array) -> str:
    """One of the first cells, as text."""
    if vector.dtype.kind == "f":
        return max(head_of(vector, 10), key=len, default="") or "0"
    # The longest, since a timestamp at midnight looks like a date.
    return max(head_of(vector, 100), key=len, default="")


def whole_block(columns: list[Cells]) -> Block:
    """Columns that are in memory. Their rows count from 0."""
    rows = len(columns[0])
    return Block(np.arange(rows), np.zeros(rows, np.int8), columns)


# --- DataFrames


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
