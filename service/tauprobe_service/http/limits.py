"""What one request may hold, and the checks that are made before its JSON is parsed."""

import numpy as np

from tauprobe_service.errors import RequestError

MAX_BODY_BYTES = 64 * 2**20
MAX_ROWS = 2**20
MAX_NESTING = 8
# A parsed value takes up to 30 times the bytes of its text, so the body's size alone bounds too little.
MAX_JSON_VALUES = 2**22
MAX_JSON_KEYS = 2**14

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))
_CHUNK = 2**20


def check_body_size(size: int) -> None:
    if size > MAX_BODY_BYTES:
        raise RequestError(f"the body is over the limit of {MAX_BODY_BYTES} bytes. Send fewer rows.", 413)


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise RequestError(f"{rows} rows are over the limit of {MAX_ROWS} a request. Send fewer rows.", 413)


def check_json(text: bytes) -> None:
    """Refuse JSON that is too deep or would parse into too many objects."""
    if _nested_too_deep(text):
        raise RequestError(f"the JSON is nested deeper than the limit of {MAX_NESTING} levels")
    if text.count(b",") + text.count(b"[") + text.count(b"{") > MAX_JSON_VALUES:
        raise RequestError(
            f"the JSON is over the limit of {MAX_JSON_VALUES} values. Send fewer rows, or binary tensors.",
            413,
        )
    if text.count(b":") > MAX_JSON_KEYS:
        raise RequestError(f"the JSON is over the limit of {MAX_JSON_KEYS} keys")


def _nested_too_deep(text: bytes) -> bool:
    unescaped = text.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    depth, in_string = 0, False
    for start in range(0, len(marks), _CHUNK):
        chunk = marks[start : start + _CHUNK]
        quoted = np.logical_xor.accumulate(chunk == ord('"')) ^ in_string
        opens = ((chunk == ord("[")) | (chunk == ord("{"))) & ~quoted
        closes = ((chunk == ord("]")) | (chunk == ord("}"))) & ~quoted
        depths = depth + np.cumsum(opens.astype(np.int8) - closes)
        if depths.max() > MAX_NESTING:
            return True
        depth, in_string = int(depths[-1]), bool(quoted[-1])
    return False
