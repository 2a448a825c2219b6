"""Logs whose columns are arrays already: DataFrames, Parquet files, and NumPy's and MATLAB's variables."""

import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fedctrl.base.checks import MAX_VALUES, Array
from fedctrl.base.errors import ArgumentError
from fedctrl.logs._pace import stated_step
from fedctrl.logs._request import Request
from fedctrl.logs._table import (
    HEAD_CELLS,
    Block,
    Cells,
    Column,
    Source,
    Stated,
    Table,
    as_text,
    as_texts,
    is_word,
    listed,
    seconds_in,
)


def _column(position: int, name: str, vector: Array) -> Column:
    return Column(position, name, [as_text(cell) for cell in vector[:HEAD_CELLS]])


def _cells(vector: Array) -> Cells:
    """Numbers and times as they are, and anything else as text."""
    return vector if vector.dtype.kind in "biufcmM" else as_texts(vector)


def _blocks(columns: list[Cells]) -> list[Block]:
    """Just one, whose rows count from 0."""
    rows = max(map(len, columns))
    return [Block(np.arange(rows), np.zeros(rows, np.int8), columns)]


# --- DataFrames, and Parquet files by way of them


def frame_table(df: Any, source: Source) -> Table:
    """The columns, then any outer levels of the index as further columns, then the index itself."""
    import pandas as pd

    if not isinstance(df, pd.DataFrame):
        raise ArgumentError(f"df must be a pandas DataFrame, not a {type(df).__name__}. For arrays, use Dataset(u, y).")
    if not df.size:
        raise source.error(f"it is empty, with shape {df.shape}. A log needs rows and columns.")
    names = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in df.columns]
    if names == list(map(str, range(len(names)))) and not any(df.index.names):
        names = [""] * len(names)
    names += [str(name or "") for name in df.index.names]
    series = _series(df)
    *columns, index = (_column(i, name, _vector(series[i].iloc[:HEAD_CELLS])) for i, name in enumerate(names))
    kind = series[-1].dtype.kind
    table = Table(source, columns, lambda wanted: _blocks([_series_cells(series[i]) for i in wanted]))
    if index.name and is_word(index.example) and kind not in "mM":  # Tags or units are a column like any other.
        return replace(table, columns=[*columns, index])
    return replace(table, index=index, has_float_index=kind == "f")


def parquet_table(path: Path, source: Source) -> Table:
    import pandas as pd
    import pyarrow.parquet as pq

    with open(path, "rb") as stream, pq.ParquetFile(stream) as file:
        rows, schema = file.metadata.num_rows, file.schema_arrow
        head = pa.Table.from_batches(islice(file.iter_batches(HEAD_CELLS), 1), schema).to_pandas()
    indexes = (schema.pandas_metadata or {}).get("index_columns", [])
    fields = [name for name in schema.names if name not in indexes]
    # pandas stores an evenly spaced index as its start and step, and loses it in any part of the file.
    if indexes and isinstance(even := indexes[-1], dict):
        head.index = pd.Index(even["start"] + even["step"] * np.arange(len(head)), name=even["name"])

    def load(wanted: list[int]) -> list[Block]:
        source.check_size(rows * len(wanted))
        loaded = [i for i in wanted if i < len(fields)] or [0]  # Without a column, there would be no rows.
        with open(path, "rb") as stream, pq.ParquetFile(stream) as file:
            part = file.read([fields[i] for i in loaded], use_threads=False, use_pandas_metadata=True)
        levels = range(len(fields), len(fields) + head.index.nlevels)
        series = dict(zip([*loaded, *levels], _series(part.to_pandas(split_blocks=True)), strict=True))
        return _blocks([_series_cells(series[i]) for i in wanted])

    return replace(frame_table(head, source), load=load)


def _series(df: Any) -> list[Any]:
    """Each column, and then each level of the index."""
    levels = [df.index.get_level_values(level).to_series() for level in range(df.index.nlevels)]
    return [column for _, column in df.items()] + levels


def _series_cells(series: Any) -> Cells:
    from pandas.api.types import infer_dtype

    if series.dtype == "category" and infer_dtype(series.cat.categories) == "string":
        series = series.astype(object)
    if infer_dtype(series) == "string":
        return pc.utf8_trim_whitespace(pa.table({"text": series})["text"].cast(pa.string()).fill_null(""))
    return _cells(_vector(series))


def _vector(series: Any) -> Array:
    """A Series as NumPy holds it, with times in UTC and pandas' own missing values as NaN or None."""
    import pandas as pd

    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind == "M":
        return pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy()
    if isinstance(series.dtype, np.dtype) or series.dtype.kind == "m":
        return series.to_numpy()
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    return series.to_numpy(object)


# --- Files of variables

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
    return _variables_table(variables, source, request)


def _stored_values(archive: zipfile.ZipFile) -> int:
    """The number of values in an .npz file, from its members' sizes and types."""
    count = 0
    for member in archive.infolist():
        with archive.open(member) as stream:
            item = re.search(rb"'descr': '[<>|=][biufc](\d+)'", stream.read(256))
        count += member.file_size // (int(item[1]) if item else 8)
    return count


def _variables_table(variables: dict[str, Array], source: Source, request: Request, hint: str = "") -> Table:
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
    named = dict(_vectors(arrays))
    vectors = list(named.values())
    is_bare = len(arrays) == 1 and not any(asked in named for asked in request.signals)
    columns = [_column(i, "" if is_bare else name, named[name]) for i, name in enumerate(named)]

    def load(wanted: list[int]) -> list[Block]:
        source.check_size(sum(len(vectors[i]) for i in wanted))
        return _blocks([_cells(vectors[i]) for i in wanted])

    scalars = {name: v.item() for name, v in variables.items() if v.size == 1 and v.dtype.kind in "iuf"}
    steps = [step for name, number in scalars.items() if (step := stated_step(name, float(number), "", request))]
    hints = (f"{name} = {number:g}" for name, number in scalars.items() if number != 1 and _ON_PACE.fullmatch(name))
    return Table(source, columns, load, Stated(steps, remark_on_pace=next(hints, "")), of_variables=True, hint=hint)


def _vectors(arrays: dict[str, Array]) -> Iterator[tuple[str, Array]]:
    lengths = {len(array) for array in arrays.values() if array.ndim == 1}
    for name, array in arrays.items():
        if array.ndim == 1:
            yield name, array
            continue
        # Time runs along the side that is as long as the vectors, or else along a much longer side.
        rows, width = array.shape
        across = rows not in lengths and (width in lengths or width > max(rows, 8))
        yield from ((f"{name}[{j}]", column) for j, column in enumerate(array if across else array.T))


# --- MATLAB files. The fields of a struct become variables named "log.u".

Variables: TypeAlias = Iterator[tuple[str, Array | None]]
"""Names and arrays, with None for an object that cannot be opened."""

_OPAQUE = (
    "It holds a MATLAB table, timetable or other object, which only MATLAB can open: "
    "export it with writetable or writetimetable, or save its columns as vectors."
)


def matlab_table(path: Path, source: Source, request: Request) -> Table:
    with open(path, "rb") as file:
        is_hdf5 = file.read(8).startswith((b"MATLAB 7", b"\x89HDF"))
    found = list(_hdf5_variables(path, source) if is_hdf5 else _classic_variables(path, source, request))
    variables = {name: array for name, array in found if array is not None}
    return _variables_table(variables, source, request, _OPAQUE if len(variables) < len(found) else "")


def _classic_variables(path: Path, source: Source, request: Request) -> Variables:
    """The variables of a file of version 4 to 7."""
    from scipy.io import loadmat

    names = _names_to_load(path, source, request)
    for name, value in loadmat(str(path), appendmat=False, variable_names=names).items():
        if not name.startswith("__"):
            yield from _flattened(name, value)


def _names_to_load(path: Path, source: Source, request: Request) -> list[str] | None:
    """None for all. Of a file that is too large as a whole, the variables no larger than those asked for."""
    with open(path, "rb") as file:
        sizes = dict(_variable_sizes(file))
    if sum(sizes.values()) <= MAX_VALUES:
        return None
    asked = {re.split(r"[.(\[]", str(column))[0] for column in (*request.signals, request.sheet)}
    largest = max((size for name, size in sizes.items() if name in asked), default=max(sizes.values()))
    kept = {name: size for name, size in sizes.items() if size <= largest + 1000}
    source.check_size(sum(kept.values()))
    return list(kept)


def _flattened(name: str, value: Any) -> Variables:
    """The arrays of numbers and the columns of text within a value."""
    from scipy.io import matlab

    if isinstance(value, matlab.MatlabObject) and {"InputData", "OutputData"} <= set(value.dtype.names or ()):
        yield from _iddata(name, value.ravel()[0])
    elif isinstance(value, matlab.MatlabOpaque):
        yield name, None
    elif isinstance(value, matlab.MatlabObject):  # Its fields are those of a struct, but may not show all it holds.
        yield name, None
        yield from _flattened(name, np.asarray(value))
    elif not isinstance(value, np.ndarray):
        return
    elif value.dtype.names:
        for field in value.dtype.names:
            items = value[field].ravel()
            if (column := _as_column(items)) is not None:  # One struct for each sample.
                yield f"{name}.{field}", column
                continue
            for i, item in enumerate(items, 1):
                yield from _flattened(f"{name}({i}).{field}" if len(items) > 1 else f"{name}.{field}", item)
    elif value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.kind == "O" and value.size == 1:
        yield from _flattened(name, value.item())
    elif value.dtype.kind == "O" and value.squeeze().ndim == 1 and (column := _as_column(value.ravel())) is not None:
        yield name, column


def _as_column(items: Array) -> Array | None:
    """Several items as a vector, if each is one number, one text or empty."""
    is_cell = (isinstance(item, np.ndarray) and item.size <= 1 and item.dtype.kind in "biufU" for item in items)
    if len(items) < 2 or not all(is_cell):
        return None
    cells = [item.item() if item.size else np.nan for item in items]
    is_text = any(isinstance(cell, str) for cell in cells)
    return np.array([as_text(cell) for cell in cells], object) if is_text else np.array(cells, float)


def _iddata(name: str, record: Any) -> Variables:
    """An object of the System Identification Toolbox. Its experiments follow each other, on a clock that restarts."""

    def cells(field: str) -> list[Array]:
        """A field has a cell for each experiment or for each channel, or else is a plain array."""
        value = record[field] if field in record.dtype.names else np.empty(0, object)
        return list(value.ravel()) if value.dtype.kind == "O" else [value]

    def texts(field: str) -> list[str]:
        return [str(text).strip() for cell in cells(field) for text in cell.ravel()]

    if any(domain.lower().startswith("freq") for domain in texts("Domain")):
        yield name, None
        return
    lengths = [max(cell.shape) if 1 in cell.shape else len(cell) for cell in cells("OutputData")]
    matrices: dict[str, Array] = {}
    for role, letter in (("Input", "u"), ("Output", "y")):
        experiments = cells(f"{role}Data")
        if not experiments or not experiments[0].size:
            continue
        samples = np.concatenate([cell.reshape(rows, -1) for cell, rows in zip(experiments, lengths, strict=True)])
        channels = texts(f"{role}Name") or [f"{letter}{i + 1}" for i in range(samples.shape[1])]
        matrices |= {f"{name}.{role}Data": samples, f"{name}.{letter}": samples}
        yield from ((f"{name}.{channel}", column) for channel, column in zip(channels, samples.T, strict=False))
    yield from matrices.items()  # After the channels, so that positions count those.

    unit = seconds_in("".join(texts("TimeUnit"))) or 1.0
    instants = [cell.ravel() for cell in cells("SamplingInstants") if cell.size]
    steps = [float(step) for cell in cells("Ts") for step in cell.ravel()]
    if list(map(len, instants)) == lengths:
        yield f"{name}.time", unit * np.concatenate(instants)
    elif steps:
        steps = steps * len(lengths) if len(steps) == 1 else steps
        times = [unit * step * np.arange(rows) for step, rows in zip(steps, lengths, strict=True)]
        yield f"{name}.time", np.concatenate(times)


def _hdf5_variables(path: Path, source: Source) -> list[tuple[str, Array | None]]:
    """The same for version 7.3, which is HDF5 with every array transposed."""
    import h5py

    items: dict[str, Any] = {}
    with h5py.File(path, "r") as file:
        file.visititems(items.__setitem__)
        items = {name.replace("/", "."): item for name, item in items.items() if not name.startswith("#")}
        objects = [name for name, item in items.items() if "MATLAB_object_decode" in item.attrs]
        numeric = {
            name: item
            for name, item in items.items()
            if isinstance(item, h5py.Dataset)
            and item.dtype.kind in "biuf"
            and name not in objects
            and item.attrs.get("MATLAB_class") not in (b"char", "char")
            and "MATLAB_empty" not in item.attrs
        }
        source.check_size(sum(item.size for item in numeric.values()))
        return [(name, np.asarray(numeric[name]).T if name in numeric else None) for name in [*numeric, *objects]]


# --- The size of each variable, found without loading it: a small file can unpack to gigabytes.
# After a header of 128 bytes, a file of version 5 to 7 is a series of elements, each a tag of type and size followed
# by its data. A variable is a matrix element, perhaps compressed, made of elements: flags, shape, name and contents.

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_BYTES_PER_VALUE = {3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_MOST_ELEMENTS = 200_000
_PIECE = 1 << 20


class _Element:
    """The bytes of one top-level element, unpacked piece by piece."""

    def __init__(self, file: BinaryIO, order: str, is_compressed: bool) -> None:
        self.file, self.order = file, order
        self.unpacker = zlib.decompressobj() if is_compressed else None

    def read(self, size: int) -> bytes:
        if self.unpacker is None:
            return self.file.read(size)
        data = b""
        while len(data) < size and not self.unpacker.eof:
            packed = self.unpacker.unconsumed_tail or self.file.read(1 << 14)
            data += self.unpacker.decompress(packed, size - len(data))
            if not packed:
                break
        return data

    def skip(self, size: int) -> None:
        for done in range(0, size, _PIECE):
            self.read(min(_PIECE, size - done))

    def tag(self) -> tuple[int, int, int]:
        """The next element's type, its size, and the size with padding. Up to four bytes share the tag's eight."""
        (first,) = struct.unpack(self.order + "I", self.read(4))
        if first >> 16:
            return first & 0xFFFF, first >> 16, 4
        (size,) = struct.unpack(self.order + "I", self.read(4))
        return first, size, size + -size % 8

    def data(self) -> bytes:
        """The start of the next element's data."""
        _, size, padded = self.tag()
        return self.read(min(padded, _PIECE))[:size]


def _variable_sizes(file: BinaryIO) -> Iterator[tuple[str, int]]:
    """Each variable's name and its number of values: at least an eighth of the truth, and exact near the limit."""
    header = file.read(_HEADER)
    if not header.startswith(b"MATLAB"):  # Version 4 is not compressed.
        return
    order = "<" if header.endswith(b"IM") else ">"
    position = _HEADER
    while len(tag := file.read(8)) == 8:
        kind, size = struct.unpack(order + "II", tag)
        element = _Element(file, order, kind == _COMPRESSED)
        unpacked_size = element.tag()[1] if kind == _COMPRESSED else size
        if unpacked_size:
            _flags, _shape, name = element.data(), element.data(), element.data()
            yield name.decode("latin-1"), _count(element, unpacked_size)
        position += 8 + size
        file.seek(position)


def _count(element: _Element, size: int) -> int:
    """The values in the rest of a variable of `size` bytes, which may be a struct of further matrices."""
    count, left = 0, size
    for _ in range(_MOST_ELEMENTS):
        # Counting takes as long as unpacking, so it ends once the rest cannot change the verdict.
        if count + left // 8 > MAX_VALUES:
            return count + left // 8
        try:
            kind, data_size, padded = element.tag()
        except struct.error:
            return count
        left -= 8
        if kind == _MATRIX:
            continue
        count += data_size // _BYTES_PER_VALUE.get(kind, 1)
        left -= padded
        if count + left <= MAX_VALUES or count > MAX_VALUES or left < _PIECE:
            return count + max(left, 0) // 8
        element.skip(padded)
    return count + left
