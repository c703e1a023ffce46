"""Columns of NumPy, pandas, Arrow or plain Python values: their types, and their sealed form."""

import datetime
import decimal
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ._arguments import Json
from ._errors import InputError

_ELEMENTS = {"u8": "u1", "i8": "i1", "i16": "<i2", "i32": "<i4", "f32": "<f4", "f64": "<f8"}
_SCALARS = {"integer": "<i8", "float": "<f8", "boolean": "?", "category": "<i8", "date": "<M8[D]"}
_SCALARS["decimal"] = _SCALARS["float"]
_MEND = "change the value, or give the column another type with `schema=`"


def dtype_of(column: Json) -> np.dtype[Any]:
    """How the native module lays out a column of the schema."""
    if column["type"] == "text":
        return np.dtype(f"S{column['max_bytes']}")
    return np.dtype(_SCALARS.get(column["type"]) or _ELEMENTS[column["element"]])


@dataclass
class Cells:
    """Part of a column: the values that it has, and the rows that have them."""

    name: str
    first: int
    values: NDArray[Any]
    present: NDArray[np.bool_]
    booleans: NDArray[np.bool_] | None = None
    """For each row, whether it had `True` or `False`, if numbers in other rows made that 1 or 0."""

    @classmethod
    def read(cls, name: str, first: int, column: Any) -> "Cells":
        """`first` is the number of its first row, for errors."""
        if hasattr(column, "isna"):
            present, values = ~np.asarray(column.isna()), column.dropna().to_numpy()
        elif hasattr(column, "drop_null"):
            present, values = np.asarray(column.is_valid()), _from_arrow(column.drop_null())
        elif isinstance(column, np.ma.MaskedArray):
            hidden = np.ma.getmaskarray(column).reshape(len(column), -1)
            present, values = ~np.asarray(hidden.all(axis=1)), column.data
            everything = cls(name, first, values, np.ones(len(values), bool))
            everything._require(hidden.any(axis=1) != present, "is masked only in part")
            values = values[present]
        elif isinstance(column, list | tuple):
            values = np.fromiter(column, dtype=object, count=len(column))
            present = np.ones(len(values), bool)
        else:
            values = np.asarray(column.detach().cpu() if hasattr(column, "detach") else column)
            present = np.ones(len(values), bool)
        cells = cls(name, first, values, np.array(present))
        if values.dtype.kind in "OT":
            cells._unbox()
        if cells.values.ndim == 1 and cells.values.dtype.kind in "fM":
            cells._keep(~np.isnan(cells.values))
        return cells

    def infer(self) -> Json | None:
        """Only a type and a class of length: no bound or category ever comes from the data."""
        values, kind = self.values, self.values.dtype.kind
        if not len(values):
            return None
        if values.ndim > 1 and kind in "biuf":
            wanted = {"b1": "u8", "u1": "u8", "i1": "i8", "i2": "i16", "f2": "f32", "f4": "f32"}
            other = "f64" if kind == "f" else "i32"
            element = wanted.get(f"{kind}{values.itemsize}", other)
            return {"type": "tensor", "element": element, "shape": list(values.shape[1:])}
        if values.ndim == 1 and kind in "US":
            longest = int(np.char.str_len(self._encoded()).max())
            return {
                "type": "text",
                "max_bytes": min(max(16, 1 << (longest - 1).bit_length()), 65535),
            }
        types = {"b": "boolean", "i": "integer", "u": "integer", "f": "float", "M": "date"}
        if values.ndim == 1 and kind in types:
            return {"type": types[kind]}
        raise self._unusable()

    def has_odd_tensor(self) -> bool:
        values = self.values
        return values.ndim > 1 and values.dtype.kind == "f" and not np.isfinite(values).all()

    def seal(self, column: Json) -> tuple[NDArray[np.uint8], NDArray[np.uint8]]:
        """Its bytes in the form of `column`, and its presence. No value changes unnoticed."""
        dtype, shape = dtype_of(column), tuple(column.get("shape", ()))
        whole = np.zeros((len(self.present), *shape), dtype)
        if len(self.values):
            if self.values.shape[1:] != shape:
                raise self._refuse(0, f"has the shape {self.values.shape[1:]}, and not {shape}")
            whole[self.present] = self._convert(column, dtype)
        return whole.reshape(-1).view(np.uint8), self.present.view(np.uint8)

    def _convert(self, column: Json, dtype: np.dtype[Any]) -> NDArray[Any]:
        values, kind = self.values, self.values.dtype.kind
        if column["type"] == "category":
            codes = _codes(values, column["values"])
            if self.booleans is not None:
                rows = self.booleans[self.present]
                codes[rows] = _codes(values[rows] != 0, column["values"])
            self._require(codes >= 0, "is not among the schema's values")
            return codes
        if column["type"] == "date" and kind in "US":
            values, kind = np.array([*map(_iso_date, values.tolist())], "M8[D]"), "M"
            self._require(~np.isnat(values), "is not a date like 2024-12-31")
        if kind not in {"text": "US", "date": "M"}.get(column["type"], "biuf"):
            raise self._refuse(0, f"is not of the type {column['type']}")
        values = self._encoded() if column["type"] == "text" else values
        with np.errstate(invalid="ignore", over="ignore"):
            converted = values.astype(dtype, copy=False)
            if converted is values:
                return converted
            if dtype.kind != "f":
                same = converted == values
            elif kind == "f":
                same = np.isinf(converted) == np.isinf(values)
            else:
                same = converted.astype(values.dtype) == values
        fits = same.reshape(len(values), -1).all(axis=1)
        if kind == "M":
            self._require(fits, "has a time of day", "keep only the date, or convert to seconds")
        limit = column.get("element") or f"{column['type']} {column.get('max_bytes', '')}"
        self._require(fits, f"does not fit {limit.strip()}")
        return converted

    def _unbox(self) -> None:
        """Gives Python objects one NumPy type. One row can change it, but no other row's value."""
        self._keep(np.fromiter(map(_has_value, self.values), bool, len(self.values)))
        items = [_plain(item) for item in self.values]
        is_text = np.fromiter((isinstance(item, str | bytes) for item in items), bool, len(items))
        self._require(is_text == is_text[:1], "is text among other values, or the reverse")
        cut = [isinstance(item, bytes) and item.endswith(b"\0") for item in items]
        self._require(np.logical_not(cut), "ends in a zero byte, which text cannot")
        try:
            self.values = np.array(items)
        except ValueError:
            shapes = np.array([np.shape(item) == np.shape(items[0]) for item in items])
            raise self._refuse(int(shapes.argmin()), "has another shape than the first") from None
        if self.values.dtype.kind == "O":
            raise self._unusable()
        if self.values.dtype.kind == "f" and self.values.ndim == 1:
            exact = [not isinstance(item, int) or float(item) == item for item in items]
            self._require(exact, "has been rounded, as a whole number among floats")
        if any(item.dtype != self.values.dtype for item in items if hasattr(item, "dtype")):
            same = list(map(_survives, items, self.values))
            self._require(same, "has been changed, to share a type with the other rows")
        if self.values.dtype.kind in "iuf" and self.values.ndim == 1:
            self.booleans = np.zeros_like(self.present)
            self.booleans[self.present] = list(map(_is_boolean, items))

    def _encoded(self) -> NDArray[Any]:
        return np.char.encode(self.values) if self.values.dtype.kind == "U" else self.values

    def _keep(self, kept: NDArray[np.bool_]) -> None:
        self.present[self.present.nonzero()[0][~kept]] = False
        self.values = self.values[kept]

    def _require(self, holds: Any, problem: str, mend: str = _MEND) -> None:
        if not np.all(holds):
            raise self._refuse(int(np.argmin(holds)), problem, mend)

    def _refuse(self, at: int, problem: str, mend: str = _MEND) -> InputError:
        row, value = self.first + int(self.present.nonzero()[0][at]), self.values[at]
        value = value.decode(errors="replace") if isinstance(value, bytes) else value
        shown = f"{value!s:.60}" if np.ndim(value) == 0 else "the array"
        return InputError(f"column {self.name!r}, row {row}: {shown} {problem}; {mend}")

    def _unusable(self) -> InputError:
        return InputError(
            f"column {self.name!r}: values of the type {self.values.dtype} cannot be sealed; "
            "convert them to numbers of at most 64 bits, text, dates, or arrays of one shape"
        )


def _from_arrow(column: Any) -> NDArray[Any]:
    column = column.combine_chunks() if hasattr(column, "combine_chunks") else column
    if getattr(column.type, "tz", None):
        import pyarrow.compute

        # The date is the one where it happened, as with pandas and datetime.
        column = pyarrow.compute.local_timestamp(column)
    if hasattr(column, "to_numpy_ndarray"):
        return np.asarray(column.to_numpy_ndarray())
    if hasattr(column.type, "list_size") and len(column):
        inner = column.flatten()
        if not inner.null_count:
            values = _from_arrow(inner)
            return values.reshape(len(column), -1, *values.shape[1:])
    return np.asarray(column.to_numpy(zero_copy_only=False))


def _has_value(item: object) -> bool:
    if isinstance(item, float | np.floating):
        return not np.isnan(item)
    return item is not None and type(item).__name__ not in ("NAType", "NaTType", "MaskedConstant")


def _plain(item: Any) -> Any:
    if isinstance(item, str | bytes | int | float):
        return item.encode() if isinstance(item, str) else item
    if isinstance(item, datetime.datetime):
        return np.datetime64(item.replace(tzinfo=None), "us")
    if isinstance(item, datetime.date):
        return np.datetime64(item, "us")
    if isinstance(item, decimal.Decimal):
        return int(item) if item.as_tuple().exponent == 0 else float(item)
    array = np.asarray(item.detach().cpu() if hasattr(item, "detach") else item)
    return _plain(array.item()) if array.ndim == 0 and array.dtype.kind in "US" else array


def _survives(item: Any, value: Any) -> bool:
    """Whether a NumPy value can be had back from what it became among values of other types."""
    if not isinstance(item, np.ndarray | np.datetime64) or item.dtype.kind not in "iuM":
        return True
    with np.errstate(invalid="ignore"):
        return np.array_equal(np.asarray(value).astype(item.dtype), item, equal_nan=True)


def _is_boolean(item: Any) -> bool:
    return isinstance(item, bool) or (isinstance(item, np.ndarray) and item.dtype.kind == "b")


def _codes(values: NDArray[Any], categories: list[str]) -> NDArray[Any]:
    """The index of each value, or -1."""
    indices = {value: at for at, value in enumerate(categories)}
    distinct, places = np.unique(values, return_inverse=True)
    codes = np.array([indices.get(_label(value), -1) for value in distinct.tolist()], np.int64)
    return np.asarray(codes[places])


def _iso_date(text: str | bytes) -> datetime.date | None:
    try:
        return datetime.date.fromisoformat(_label(text))
    except ValueError:
        return None


def _label(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()
