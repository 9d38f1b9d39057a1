"""Each released client against today's server. The archives hold them exactly as released."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest

from greenop_client import encode_array
from support import load, run

RELEASED = Path(__file__).with_name("released")
HEADER = "X-Greenop-Operator-Versions"


@pytest.mark.parametrize("release", ["first", "second"])
def test_a_released_client_still_works(server, tmp_path, release):
    environment = os.environ | {"PYTHONPATH": str(RELEASED / f"{release}.zip")}
    run(sys.executable, RELEASED / "program.py", server.url, tmp_path, release, env=environment)


@pytest.mark.parametrize(
    ("side", "stated", "outcome"),
    [
        (70, None, 1),
        (70, "1", 1),
        (70, "1, 2,99", 2),
        (40, None, 2),
        (40, "1", "not_covered"),
        (40, "two", "invalid_value"),
    ],
)
def test_the_header_chooses_the_version(http, side, stated, outcome):
    eta = encode_array(load("rte-2d").sample()[0][:side, :side].astype(np.float32))
    headers = {HEADER: stated} if stated else {}
    reply = http.post("/operator", json={"model": "rte-2d", "eta": eta}, headers=headers).json()
    assert (reply.get("version") or reply["error"]["code"]) == outcome
