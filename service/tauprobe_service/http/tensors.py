"""Turns one tensor, in JSON or binary, into a column of the datatype that a model declares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tauprobe_service.errors import RequestError
from tauprobe_service.http.limits import check_rows
from tauprobe_service.http.messages import InputTensor

DTYPES: dict[str, np.dtype[Any]] = {
    "BOOL": np.dtype("?"),
    **{f"UINT{8 * size}": np.dtype(f"<u{size}") for size in (1, 2, 4, 8)},
    **{f"INT{8 * size}": np.dtype(f"<i{size}") for size in (1, 2, 4, 8)},
    **{f"FP{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
}


def length(tensor: InputTensor) -> int:
    if tensor.shape[1:] not in ([], [1]):
        raise RequestError(
            f"input {tensor.name!r} has shape {tensor.shape}. Send each column as its own [n] tensor."
        )
    check_rows(tensor.shape[0])
    return tensor.shape[0]


def from_binary(tensor: InputTensor, size: int, remaining: memoryview) -> NDArray[Any]:
    dtype = DTYPES[tensor.datatype]
    needed = length(tensor) * dtype.itemsize
    if size != needed:
        raise RequestError(
            f"input {tensor.name!r} has binary_data_size {size}, "
            f"but {tensor.datatype} of shape {tensor.shape} takes {needed} bytes"
        )
    if size > len(remaining):
        raise RequestError(f"input {tensor.name!r} is truncated: {len(remaining)} of its {size} bytes came")
    if tensor.datatype == "BOOL":
        return np.frombuffer(remaining[:size], dtype=np.uint8).astype(bool)
    return np.frombuffer(remaining[:size], dtype=dtype)


def from_json(tensor: InputTensor, data: list[Any]) -> NDArray[Any]:
    if len(data) != length(tensor):
        raise RequestError(f"input {tensor.name!r} has shape {tensor.shape} but {len(data)} values")
    kinds = set(map(type, data))
    if kinds == {list} and len(tensor.shape) == 2 and set(map(len, data)) == {1}:
        data = [row[0] for row in data]
        kinds = set(map(type, data))
    if not kinds <= ({bool, int} if tensor.datatype == "BOOL" else {int, float}):
        raise RequestError(f"input {tensor.name!r} holds values that are not {tensor.datatype} numbers")
    dtype = DTYPES[tensor.datatype]
    try:
        with np.errstate(over="ignore"):
            values = np.array(data, dtype=dtype)
    except (OverflowError, ValueError):
        raise _does_not_fit(tensor.name, tensor.datatype) from None
    if dtype.kind != "f" and values.tolist() != data:
        raise _does_not_fit(tensor.name, tensor.datatype)
    return values


def convert(name: str, values: NDArray[Any], datatype: str) -> NDArray[Any]:
    """A copy in `datatype`, aligned and writable. Floats may round; integers must be exact."""
    finite = np.isfinite(values)
    if not finite.all():
        row = int(finite.argmin())
        raise RequestError(f"input {name!r} is {values[row]} at index {row}. Send finite numbers only.")
    with np.errstate(over="ignore", invalid="ignore"):
        column = values.astype(DTYPES[datatype])
        if column.dtype == values.dtype:
            return column
        fits = np.isfinite(column) if column.dtype.kind == "f" else column == values
    if not fits.all():
        raise _does_not_fit(name, datatype)
    return column


def _does_not_fit(name: str, datatype: str) -> RequestError:
    return RequestError(f"input {name!r} holds values that {datatype} cannot represent")
