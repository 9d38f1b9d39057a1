import json
import socket
import sys
from base64 import b64encode

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import greenop
from greenop.problems import KEYS
from greenop_app import json_arrays
from greenop_app.service import _body
from greenop_client import encode_array
from support import run

GOOD = {"model": "divergence-2d", "eta": [[1, 2], [3, 4]], "f": 1}
PACKED = encode_array(np.ones((2, 2)))
NAN, INF = float("nan"), float("inf")


def refusal(reply, status):
    assert reply.status_code == status, reply.text
    assert set(reply.json()["error"]) == {"code", "message", "field"}
    assert len(reply.content) < 700  # it echoes no array
    return reply.json()["error"]


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({"eta": [[1, 2], [NAN, 4]]}, 422, "eta[1][0] is nan"),
        ({"f": [[1, -INF], [3, 4]]}, 422, "f[0][1] is -inf"),
        ({"f": [[1, 10**400], [3, 4]]}, 422, "f[0][1] is inf"),
        ({"eta": encode_array([[1, 2], [3, NAN]])}, 422, "eta[1][1] is nan"),
        ({"eta": [[1, None], [3, 4]]}, 422, "eta[0][1] is null"),
        ({"eta": [[1, 2], ["3", 4]]}, 422, "eta[1][0] is text"),
        ({"eta": [[1, 2], [3, True]]}, 422, "eta[1][1] is true or false"),
        ({"eta": [[True, False], [1, True]]}, 422, "eta[1][0] is a number"),
        ({"f": True}, 422, "true or false"),
        ({"eta": [[1, 2], [3]]}, 422, "eta[1] has 1 values"),
        ({"eta": [[1, 2], 3]}, 422, "eta[1] is a number"),
        ({"eta": [[1, [2]], [3, 4]]}, 422, "eta[0][1] is a list"),
        ({"eta": []}, 422, "empty"),
        ({"eta": [[]]}, 422, "eta[0] is empty"),
        ({"eta": None}, 422, "null"),
        ({"eta": encode_array(np.full((2, 2), 1j))}, 422, "real numbers"),
        ({"f": {"real": [[1, 2]], "imag": [1]}}, 422, "f.imag has (1,)"),
        ({"eta": {"speed": [[1]]}}, 422, "just the keys"),
        ({"eta": [1, 2]}, 422, "2D field"),
        ({"eta": [[1, 2], [-3, -4]]}, 422, "eta[1][0] is -3"),
        ({"eta": [[0, 0]], "model": "schrodinger-2d"}, 422, "0 everywhere"),
        (
            {"f": [1, 1], "eta": [1, 0], "model": "rte-1d"},
            422,
            "f[1] puts a source in a clear cell",
        ),
        ({"f": [[1, 2, 3]]}, 422, "shape (1, 3)"),
        ({"f": "1"}, 422, "text"),
        ({"f": [[[[[1]]]]]}, 422, "nested too deeply"),
        ({"eta": PACKED | {"shape": [3, 2]}}, 422, "needs 48 bytes"),
        ({"eta": PACKED | {"shape": [-2, -2]}}, 422, "whole numbers"),
        ({"eta": PACKED | {"dtype": "object"}}, 422, "float32 or float64"),
        ({"eta": PACKED | {"data": "*" * 43 + "="}}, 422, "base64"),
        ({"eta": PACKED | {"order": "F"}}, 422, "'order'"),
        ({"eta": PACKED | {"shape": [4097, 4096]}}, 413, "GREENOP_ELLIPTIC_CELLS"),
        ({"eta": PACKED | {"shape": [129, 128]}, "model": "rte-2d"}, 413, "16,384"),
        ({"eta": [1] * 4097, "model": "rte-1d"}, 413, "4,096"),
        ({"f": PACKED | {"shape": [2**22 + 1, 2, 2]}}, 413, "16,777,216"),
        ({"tol": 1e-11}, 422, "greater"),
        ({"tol": NAN}, 422, "finite"),
        ({"tol": "0.1"}, 422, "number"),
        ({"method": "fast"}, 422, "'classical'"),
        ({"extent": [1, -1]}, 422, "extent[1]"),
        ({"extent": [1]}, 422, "each axis"),
        ({"extent": [1, 2], "model": "rte-2d"}, 422, "square cells"),
        ({"boundary": ["periodic", "open"]}, 422, "boundary[1]"),
        ({"boundary": "neumann", "model": "rte-2d"}, 422, "vacuum"),
        ({"reaction": [[1, 2], [3]]}, 422, "reaction[1] has 1 values"),
        ({"reaction": PACKED | {"shape": [2**20, 2**20]}}, 422, "eta has shape (2, 2)"),
        ({"anisotropy": [1, [[1, 2], [None, 4]]]}, 422, "anisotropy[1][1][0] is null"),
        ({"anisotropy": [1, [[1, 2], [-3, 4]]]}, 422, "anisotropy[1][1][0] is -3"),
        ({"widths": [1, [1, "2"]]}, 422, "widths[1][1] is text"),
        ({"fixed": {"where": [[0, 1], [2, 0]], "value": 1}}, 422, "fixed.where[1][0] is 2"),
        ({"fixed": {"where": PACKED | {"dtype": "int8"}, "value": 1}}, 422, "fixed.where.dtype"),
        ({"boundary": {"left": {"value": [1, NAN]}}}, 422, 'boundary["left"].value[1] is nan'),
        ({"boundary": {"0": {"flux": [1, [2]]}}}, 422, 'boundary["0"].flux[1] is a list'),
        ({"absorption": 1}, 422, "absorption"),
        ({"outputs": ["flows", "heat"]}, 422, "outputs[1]"),
        ({"tolerance": 0.1}, 422, "'tolerance' is unknown"),
        ({"model": "heat"}, 404, "schrodinger-2d"),
    ],
)
def test_a_bad_value_is_named(http, change, status, words):
    error = refusal(http.post("/apply", content=json.dumps(GOOD | change)), status)
    assert words in error["message"]
    assert error["field"] == next(iter(change))


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b"", 400, "empty"),
        (b"[1, 2]", 400, "JSON object"),
        (b"\xff\xfe{}", 400, "UTF-8"),
        (b'{"model": "rte-1d", "eta": [1, 2', 400, "cut off"),
        (b'{"model": "\\ud800"}', 400, "model"),
        (b'{"model": "rte-1d", "eta": [1, 1e999], "f": 1}', 422, "eta[1] is inf"),
        ('{"boundary": "ééé", "model": "rte-1d", "eta": [NaN], "f": 1}'.encode(), 422, "is nan"),
        (b'{"model": "rte-1d", "eta": [1]}', 422, "f is missing"),
        (b'{"eta": ' + b"[" * 100_000 + b"]" * 100_000 + b"}", 422, "eta is nested too deeply"),
        (b"[" * 100_000, 400, "JSON"),
        (b'["eta"' + b",1" * 2_000_000 + b"]", 400, "JSON object"),
        (b'{"eta": [' + b"1," * 2**24 + b"1]}", 413, "eta holds 16,777,217"),
        (
            json.dumps(GOOD).encode()[:-1]
            + b',"boundary":{"0":{"x":%b}}}' % (b"[" * 999 + b"]" * 999),
            422,
            'boundary["0"]',
        ),
    ],
    ids=range(13),
)
def test_a_bad_body_is_named(http, body, status, words):
    assert words in refusal(http.post("/apply", content=body), status)["message"]


@pytest.mark.parametrize(
    ("change", "accept", "status", "words"),
    [
        ({"columns": [0, 4]}, "*/*", 422, "columns[1] is 4"),
        ({"columns": [0, 1.5]}, "*/*", 422, "columns[1]"),
        ({"columns": []}, "application/x-npy", 422, "empty"),
        ({"format": "compressed", "rows": [0]}, "*/*", 422, "cannot honour rows"),
        ({"eta": encode_array(np.ones((33, 32)))}, "*/*", 413, "application/x-npy"),
        ({"eta": encode_array(np.ones((108, 108)))}, "application/x-npy", 413, "1,073,741,824"),
    ],
)
def test_operator_refusals(http, change, accept, status, words):
    body = {"model": "divergence-2d", "eta": GOOD["eta"], "format": "dense"} | change
    assert (
        words
        in refusal(http.post("/operator", json=body, headers={"Accept": accept}), status)["message"]
    )


def test_other_routes_use_the_error_form(http):
    assert refusal(http.get("/models/rte-1d/sample?seed=-1"), 422)["field"] == "seed"
    assert refusal(http.get("/apply"), 405)["code"] == "method_not_allowed"
    assert refusal(http.get("/nowhere"), 404)["code"] == "not_found"
    mismatched = GOOD | {"weights": [GOOD["eta"]] * 2}
    assert refusal(http.post("/gradient", json=mismatched), 422)["field"] == "weights"


def test_a_declared_length_is_refused_before_the_body_comes(http):
    with socket.create_connection(("127.0.0.1", http.base_url.port), timeout=60) as connection:
        connection.sendall(b"POST /apply HTTP/1.1\r\nHost: x\r\nContent-Length: 268435457\r\n\r\n")
        assert connection.recv(100).startswith(b"HTTP/1.1 413")


def test_schemathesis_finds_nothing(server, tmp_path):
    checks = (
        "not_a_server_error,status_code_conformance,content_type_conformance,"
        "response_schema_conformance"
    )
    command = [
        sys.executable,
        "-m",
        "schemathesis.cli",
        "run",
        f"{server.url}/openapi.json",
        "--checks",
        checks,
    ]
    options = [
        "--max-examples",
        "25",
        "--seed",
        "1",
        "--phases",
        "examples,coverage,fuzzing",
        "--suppress-health-check",
        "all",
    ]
    assert "passed" in run(*command, *options, cwd=tmp_path)
    assert not server.events("unexpected error")


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2)
    ),
    max_leaves=12,
)
ODD_PACKED = st.fixed_dictionaries(
    {
        "dtype": st.sampled_from(["float32", "float64"]) | JSON,
        "shape": st.lists(st.integers(-1, 3), max_size=3) | JSON,
        "data": st.text("AQ/+=é \n", max_size=16) | JSON,
    }
)


PARTS = st.sampled_from(["0", "1-", "left", "value", "where", "flux", "transfer", "beam", "cosine"])
NEAR_KEYS = st.recursive(
    st.sampled_from([0, 1, 2.5, -1, True, None, "periodic", PACKED, [1, 0], GOOD["eta"], 10**400]),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(PARTS, inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=300)
@given(st.sampled_from(list(KEYS)), NEAR_KEYS | JSON | ODD_PACKED, st.booleans())
def test_no_value_of_a_key_gives_a_500(http, key, value, is_slab):
    body = {"model": "rte-1d", "eta": [1, 2], "f": 1} if is_slab else GOOD
    reply = http.post("/apply", content=json.dumps(body | {key: value}))
    assert reply.status_code in (200, 422), reply.text


def test_the_lists_of_all_keys_together_have_a_limit():
    limits = greenop.Limits(elliptic_cells=400_000, stack_values=400_000)
    body = json.dumps(dict.fromkeys(["eta", "f", "reaction", "fixed"], [1] * 400_000)).encode()
    with pytest.raises(greenop.LimitExceeded, match="With fixed"):
        _body.parsing_bytes(body, limits)


@settings(max_examples=400)
@given(JSON | ODD_PACKED)
def test_the_decoder_gives_the_claimed_array_or_a_clear_error(value):
    try:
        array = json_arrays.decode(value, "eta")
    except greenop.InvalidValue as error:
        assert error.field == "eta"
    else:
        assert (array.shape, array.dtype.kind in "fb") == (
            json_arrays.claimed_shape(value, "eta"),
            True,
        )


@given(
    arrays.arrays(
        st.sampled_from(["<f4", ">f8"]), arrays.array_shapes(), elements=st.floats(-9, 9, width=32)
    )
)
def test_both_encodings_round_trip(array):
    for encoding in ("list", "base64"):
        decoded = json_arrays.decode(json.loads(json_arrays.to_json(array.T, encoding)), "u")
        assert np.array_equal(decoded.astype(array.dtype), array.T)


PIECES = [
    '"data":"',
    '"data": "',
    "AAAA",
    "AA==",
    "A",
    '"',
    "\\",
    "\\/",
    "{",
    "}",
    ",",
    '"a":',
    "1",
]


@settings(max_examples=600)
@given(st.lists(st.sampled_from(PIECES), max_size=4), st.integers(0, 70))
def test_decoding_data_in_place_changes_nothing_else(pieces, place):
    text = '{"eta":{"data":"AAAA"},"f":{"data": "AA==", "shape": [1]},"x":[{"y":"z"}]}'
    body = (text[:place] + "".join(pieces) + text[place:]).encode() + b" " * 40_000
    try:
        expected = json.loads(body)
    except ValueError:
        with pytest.raises(greenop.GreenopError):
            _body.parse(body, greenop.Limits())
    else:
        parsed = _body.parse(body, greenop.Limits())
        assert pieces or parsed["f"]["data"] == bytearray(1)
        assert json.dumps(parsed, default=lambda x: b64encode(x).decode()) == json.dumps(expected)


@pytest.mark.parametrize("escape", range(60, 700, 37))
def test_the_outline_follows_escapes_in_long_strings(escape):
    body = json.dumps({"a": "x" * escape + '",[' + "x" * 600, "b": [1, 2, 3]}).encode()
    assert list(_body._members(body)) == [("a", 1, 0, 0), ("b", 3, 1, 1)]


@settings(max_examples=400)
@given(
    st.text('{}[]",:\\ 1eaNfé', max_size=24)
    | st.dictionaries(st.text(max_size=3), JSON).map(json.dumps)
)
def test_the_body_parser_agrees_with_json_or_refuses(text):
    try:
        parsed = _body.parse(text.encode(), greenop.Limits())
    except greenop.GreenopError as error:
        assert error.code in ("not_json", "invalid_value")
    else:
        assert parsed.keys() == json.loads(text).keys()
