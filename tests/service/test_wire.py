"""Arrays as the client packs and unpacks them."""

import json

import numpy as np
import pytest

from greenop_client import InvalidValue, decode_array, encode_array
from greenop_client._wire import dumps, loads


@pytest.mark.parametrize("dtype", ["bool", "uint8", ">u2", "int32", "float32", ">f8", "c8", ">c16"])
def test_each_dtype_keeps_its_size_and_values(dtype):
    array = np.arange(24).reshape(2, 3, 4).astype(dtype).T
    back = decode_array(json.loads(json.dumps(encode_array(array, compact=True))))
    assert (back.dtype.name, back.tolist()) == (array.dtype.name, array.tolist())


def test_whole_numbers_become_float64_unless_asked():
    assert encode_array(np.uint8([200]))["dtype"] == "float64"
    assert encode_array(np.int64([2**40]), compact=True)["dtype"] == "float64"


def test_a_bool_is_one_of_two_bytes():
    octets = np.uint8([[0, 1], [255, 0]])
    with pytest.raises(InvalidValue, match=r"eta\[1\]\[0\] is the byte 255"):
        decode_array(encode_array(octets, compact=True) | {"dtype": "bool"}, "eta")
    assert decode_array(encode_array(octets.view(bool))).tolist() == (octets > 0).tolist()


def test_long_arrays_are_packed_at_any_depth_and_decoded_where_they_lie():
    field = np.random.default_rng(0).random((60, 50))
    keys = {
        "extent": np.array([3, 4]),
        "anisotropy": (np.float32(2), field),
        "boundary": {np.int64(0): {"value": field[0], "where": field[1] > 0.5}},
        "reaction": None,
    }
    parsed = loads(dumps({"eta": 2 * field}, keys))
    assert (parsed["extent"], parsed["anisotropy"][0], "reaction" in parsed) == ([3, 4], 2, False)
    side = parsed["boundary"]["0"]
    for packed, array in [
        (parsed["eta"], 2 * field),
        (parsed["anisotropy"][1], field),
        (side["value"], field[0]),
        (side["where"], field[1] > 0.5),
    ]:
        assert isinstance(packed["data"], bytearray)
        assert np.array_equal(decode_array(packed), array)


@pytest.mark.parametrize("value", [object(), 1j, np.ma.masked_equal(np.arange(40), 3)])
def test_a_key_that_cannot_be_sent_is_named(value):
    with pytest.raises(InvalidValue) as caught:
        dumps({}, {"fixed": {"value": value}})
    assert caught.value.field == "fixed"


def test_a_list_of_masked_arrays_is_refused():
    with pytest.raises(InvalidValue, match="masked"):
        dumps({"f": [np.ma.masked_equal([1, 2], 2)] * 2}, {})
