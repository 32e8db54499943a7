import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

from support.inferring import binary_request
from tauprobe_service.errors import RequestError
from tauprobe_service.http.limits import MAX_NESTING, check_json
from tauprobe_service.http.protocol import decode

INPUTS = {"a": "FP64", "b": "FP64"}
DTYPES = st.sampled_from(["?", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8"]).map(
    np.dtype
)
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text('[]{}"\\a é'),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text('[{"\\a'), inner, max_size=3),
    max_leaves=12,
)


@st.composite
def batches(draw):
    rows = draw(st.integers(1, 12))
    finite = {"allow_nan": False, "allow_infinity": False}
    shapes = st.sampled_from([(rows,), (rows, 1)])
    return {name: draw(hnp.arrays(DTYPES, shapes, elements=finite)) for name in draw(st.permutations("ab"))}


def one_input(declared="FP64", **fields):
    tensor = {"name": "a", "shape": [2], "datatype": "FP64", "data": [1, 2], **fields}
    return decode(json.dumps({"inputs": [tensor]}).encode(), None, {"a": declared}).columns["a"]


@given(batches())
def test_binary_tensors_arrive_as_sent(columns):
    batch = decode(*binary_request(**columns), INPUTS)
    assert list(batch.columns) == ["a", "b"]
    for name, sent in columns.items():
        arrived = batch.columns[name]
        assert arrived.tobytes() == sent.astype(float).tobytes()
        assert arrived.shape == (batch.rows,)
        assert arrived.flags.writeable
        assert arrived.flags.aligned


@given(batches())
def test_json_gives_what_binary_gives(columns):
    body, length = binary_request(**columns)
    message = json.loads(body[: int(length)])
    for tensor in message["inputs"]:
        del tensor["parameters"]
        tensor["data"] = columns[tensor["name"]].tolist()
    from_json = decode(json.dumps(message).encode(), None, INPUTS).columns
    for name, column in decode(body, length, INPUTS).columns.items():
        assert from_json[name].tobytes() == column.tobytes()


@given(batches(), st.data())
def test_a_body_of_any_other_length_is_refused(columns, data):
    body, length = binary_request(**columns)
    size = data.draw(st.integers(0, len(body) + 16).filter(lambda size: size != len(body)))
    with pytest.raises(RequestError):
        decode((body + bytes(16))[:size], length, INPUTS)


@given(batches(), st.integers(-5, 2**70), st.sampled_from(["shape", "size", "header"]))
def test_a_length_that_lies_is_refused(columns, lie, where):
    body, length = binary_request(**columns)
    message, payload = json.loads(body[: int(length)]), body[int(length) :]
    tensor = message["inputs"][0]
    if where == "shape":
        tensor["shape"][0] += lie or 1
    if where == "size":
        tensor["parameters"]["binary_data_size"] += lie or 1
    header = json.dumps(message).encode()
    with pytest.raises(RequestError):
        decode(header + payload, str(len(header) + ((lie or 1) if where == "header" else 0)), INPUTS)


def refused_or_sound(body, length):
    try:
        batch = decode(body, length, INPUTS)
    except RequestError as error:
        return 400 <= error.status < 500
    return all(
        batch.columns[n].shape == (batch.rows,) and np.isfinite(batch.columns[n]).all() for n in INPUTS
    )


@settings(max_examples=300)
@given(batches(), st.lists(st.tuples(st.integers(0, 10**4), st.integers(0, 255)), min_size=1, max_size=4))
def test_damaged_bytes_never_crash_the_decoder(columns, damage):
    body, length = binary_request(**columns)
    damaged = bytearray(body)
    for position, byte in damage:
        damaged[position % len(body)] = byte
    assert refused_or_sound(bytes(damaged), length)


@settings(max_examples=300)
@given(
    st.sampled_from(["name", "shape", "datatype", "parameters", "data"]),
    JSON,
    st.sampled_from(["FP16", "INT8"]),
)
def test_any_value_in_any_field_never_crashes_the_decoder(field, value, datatype):
    tensors = [{"name": name, "shape": [1, 1], "datatype": datatype, "data": [1]} for name in INPUTS]
    for replacement in (value, [value], [[value]]):
        tensors[0][field] = replacement
        assert refused_or_sound(json.dumps({"inputs": tensors}).encode(), None)


def depth(value):
    if not isinstance(value, list | dict):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


@given(JSON)
def test_nesting_is_measured_exactly_whatever_the_strings_hold(value):
    spare = MAX_NESTING - depth(value)
    deepest = b"[" * spare + json.dumps(value).encode() + b"]" * spare
    if spare >= 0:
        check_json(deepest)
    with pytest.raises(RequestError, match="nested deeper"):
        check_json(b"[" + deepest + b"]")


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"data": [1, "2"]}, "not FP64 numbers"),
        ({"data": [1, None]}, "not FP64 numbers"),
        ({"data": [1, True]}, "not FP64 numbers"),
        ({"data": [1, float("nan")]}, "nan at index 1"),
        ({"data": [1, 10**400]}, "cannot represent"),
        ({"data": [1, 2, 3]}, r"shape \[2\] but 3 values"),
        ({"data": [1, 2.5], "datatype": "INT32"}, "INT32 cannot represent"),
        ({"data": [1, 300], "datatype": "UINT8"}, "UINT8 cannot represent"),
        ({"data": [1, 2.5], "declared": "INT64"}, "INT64 cannot represent"),
        ({"data": [1, 1e300], "declared": "FP32"}, "FP32 cannot represent"),
        ({"shape": [1, 2]}, "its own"),
        ({"datatype": "BYTES"}, "inputs.0.datatype"),
        ({"data": None}, "exactly one of"),
        ({"name": "aa"}, "Did you mean 'a'"),
    ],
)
def test_a_bad_tensor_is_explained(fields, message):
    with pytest.raises(RequestError, match=message):
        one_input(**fields)


def test_large_integers_stay_exact():
    assert one_input("INT64", datatype="UINT64", data=[2**62 + 1, 0]).tolist() == [2**62 + 1, 0]


def test_columns_must_have_one_length():
    with pytest.raises(RequestError, match="a has 2, b has 3"):
        decode(*binary_request(a=np.zeros(2), b=np.zeros(3)), INPUTS)
