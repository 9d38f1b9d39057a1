"""The playground in a real browser, against a server that has an API key."""

import io
import json
import re
import shutil
import sys
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import greenop
from benchmarks.server import Server
from greenop_app.json_arrays import to_json
from greenop_client import Operator, decode_array
from greenop_client._operator import VERSIONS
from support import error, program, run, saved, wait_until

KEY = "open sesame"
FORMATS = Path(__file__).parents[1] / "formats"
EDGES = [("left", "right"), ("top", "bottom")]
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    folder = tmp_path_factory.mktemp("models")
    shutil.copytree(FORMATS / "v1" / "own", folder / "own")
    return folder


@pytest.fixture(scope="module")
def guarded(models):
    with Server("--models", str(models), api_key=KEY) as running:
        yield running


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=program("chromium"), args=["--disable-quic"]
        )


@pytest.fixture
def locked(browser, guarded):
    page, strangers, errors = browser.new_page(), [], []

    def refuse(route):
        strangers.append(route.request.url)
        route.abort()

    page.route(re.compile(f"^(?!{re.escape(guarded.url)})"), refuse)
    page.on("pageerror", errors.append)
    page.on("console", lambda entry: "NaN" in entry.text and errors.append(entry.text))
    page.goto(guarded.url)
    yield page
    page.close()
    assert (strangers, errors) == ([], [])


@pytest.fixture
def page(locked):
    return unlock(locked)


def unlock(page):
    page.fill("#key", KEY)
    page.press("#key", "Enter")
    settle(page)
    return page


def settle(page):
    expect(page.locator("#workspace")).to_have_attribute("aria-busy", "false")


def sent_by(page, action):
    """The body of the request that an action makes, once the page is at rest again."""
    with page.expect_request(re.compile("/(apply|evolve)$")) as caught:
        action()
    settle(page)
    return json.loads(caught.value.post_data, object_hook=decoded)


def decoded(value):
    return decode_array(value) if {"dtype", "imag"} & value.keys() else value


def click(page, across, down, picture=0):
    frame = page.locator("#fields .frame").nth(picture)
    box = frame.bounding_box()
    frame.click(position={"x": across * box["width"], "y": down * box["height"]})


def read_at(page, across, down):
    """The value of each picture at one place."""
    page.check("#read")
    click(page, across, down)
    pairs = (x.rsplit(" = ", 1) for x in page.text_content("#readout").split(": ")[1].split(", "))
    return {label: float(value) for label, value in pairs}


def captions(page):
    return page.locator("#fields figcaption").all_text_contents()


def run_snippets(page, folder, monkeypatch):
    """What the curl and Python snippets print."""
    page.click("#code summary")
    downloaded(page, "#download-request", folder)
    monkeypatch.setenv("GREENOP_API_KEY", KEY)
    commands = [("sh", "#curl"), (sys.executable, "#python")]
    return [run(name, "-c", page.text_content(code), cwd=folder) for name, code in commands]


def downloaded(page, button, folder):
    with page.expect_download() as download:
        page.click(button)
    download.value.save_as(path := folder / download.value.suggested_filename)
    return path


def preset(page, title):
    return sent_by(page, page.get_by_role("button", name=title, exact=True).click)


def test_a_key_is_asked_for_without_an_error(locked):
    expect(locked.locator("#key")).to_be_focused()
    assert not locked.locator("[role=alert]:visible").count()
    locked.fill("#key", "wrong")
    locked.press("#key", "Enter")
    expect(locked.locator("#key-problem")).to_contain_text("did not accept")


@pytest.mark.parametrize("size", [(1280, 800), (360, 640)], ids=["desk", "phone"])
def test_every_preset_solves_quietly_and_fits_the_screen(page, size):
    page.set_viewport_size({"width": size[0], "height": size[1]})
    for title in page.locator("#presets button", has_not_text="Your model").all_text_contents():
        preset(page, title)
        assert "proved bound" in page.text_content("#status")
        if title not in ("A network's answer", "Warming up"):
            assert re.search("leaves at the|reflected", page.text_content("#flows"))
        assert not page.locator("#warnings li, [role=alert]:visible").count()
        assert page.evaluate("document.documentElement.scrollWidth") <= size[0]
        assert page.locator("#fields").bounding_box()["height"] < size[1] - 80
        labels = page.locator("#fields :is(.down, .across, .range) span:visible").evaluate_all(
            "spans => spans.map(span => span.getBoundingClientRect().toJSON())"
        )
        assert len(labels) >= 8
        for a, b in combinations(labels, 2):
            apart = [max(a[low], b[low]) >= min(a[high], b[high]) for low, high in EDGES]
            assert any(apart), (title, a, b)


def test_walls_sources_and_what_is_taken_away(page, tmp_path, monkeypatch):
    assert page.get_attribute("#fields .u .flow", "d").count("M") > 20
    page.check("[value=sink]")
    sent_by(page, lambda: click(page, 96.5 / 128, 16.5 / 64))
    page.check("[value=source]")
    sent_by(page, lambda: click(page, 32.5 / 128, 48.5 / 64, 1))
    body = sent_by(page, lambda: page.select_option("#top-kind", "film"))
    assert body["boundary"] == {"0-": {"value": 1, "transfer": 1}, "1-": 10, "1+": 0}
    assert np.argwhere(body["f"]).tolist() == [[16, 96], [48, 32]]
    assert 25 * body["f"][16, 96] == pytest.approx(-2)

    keys = {"boundary": body["boundary"], "extent": (320, 640), "outputs": ["flows"], "tol": 1e-8}
    expected = greenop.solve(body["eta"], body["f"], **keys)
    u = np.load(downloaded(page, "#download-npy", tmp_path))
    assert error(u, expected.u) < 1e-4
    assert np.array_equal(np.loadtxt(downloaded(page, "#download-csv", tmp_path), delimiter=","), u)
    shown = float(page.text_content("#left-flow").split()[0])
    assert shown == pytest.approx(expected.flows["1-"], rel=1e-3)
    page.check("[value=read]")
    click(page, 10.5 / 128, 20.5 / 64, 1)
    assert page.text_content("#readout").startswith("At x = 52.5, y = 102.5")
    assert float(page.text_content("#readout").split()[-1]) == pytest.approx(u[20, 10], rel=1e-4)

    by_curl, by_python = run_snippets(page, tmp_path, monkeypatch)
    assert '"error_estimate"' in by_curl and "flows" in by_python
    assert KEY not in page.content()


def test_a_sink_leaves_the_palette_alone(page):
    bar = page.locator("#fields .u .bar")
    before = bar.evaluate("bar => bar.toDataURL()")
    page.check("[value=sink]")
    page.fill("#rate", "20")
    sent_by(page, lambda: click(page, 0.8, 0.2))
    assert float(page.locator("#fields .u .range span").first.text_content()) < -2
    assert bar.evaluate("bar => bar.toDataURL()") == before


def test_the_network_is_credited_only_where_it_answers(page):
    assert page.text_content("#status").startswith("Iterated by multigrid")
    sent_by(page, lambda: page.select_option("#method", "learned"))
    assert "far off" in page.text_content("#warnings")

    body = preset(page, "A network's answer")
    assert (body["method"], len(captions(page))) == ("auto", 4)
    assert page.text_content("#status").startswith("One pass of the network")
    model = greenop.load("divergence-2d")
    u = model.apply(body["eta"], body["f"], method="learned").u
    exact = model.apply(body["eta"], body["f"], method="classical", tol=1e-9).u
    shown = float(page.text_content("#status").split()[-1].rstrip("."))
    assert shown == pytest.approx(error(u, exact), rel=0.1)
    values = read_at(page, 22.5 / 80, 40.5 / 80)
    assert values["exact"] == pytest.approx(exact[40, 22], rel=1e-4)
    assert values["error"] == pytest.approx((u - exact)[40, 22], rel=0.05)

    sent_by(page, lambda: page.select_option("#tol", "1e-6"))
    assert page.text_content("#status").startswith("Iterated by multigrid")


def test_the_slider_shows_each_time_of_one_request(page, tmp_path, monkeypatch):
    body = preset(page, "Warming up")
    keys = {key: body[key] for key in ("storage", "boundary", "extent")}
    expected = greenop.evolve(body["eta"], body["start"], body["times"], tol=1e-4, **keys).u
    requests, scales = [], set()
    page.on("request", lambda request: requests.append(request.url))
    for index in (0, 10, 30):
        page.fill("#time", str(index))
        assert page.text_content("#time-shown") == f"t = {body['times'][index]} s"
        u = read_at(page, 64.5 / 128, 52.5 / 64)["u"]
        assert u == pytest.approx(expected[index, 52, 64], abs=0.5)
        scales.add(page.text_content("#fields .u .range"))
    assert (requests, len(scales)) == ([], 1)
    assert error(np.load(downloaded(page, "#download-npy", tmp_path)), expected) < 1e-2
    assert '"times"' in run_snippets(page, tmp_path, monkeypatch)[0]


def test_a_users_model_is_offered_and_takes_a_file(page, models, tmp_path):
    model = greenop.load(models / "own")
    body = preset(page, "Your model: own")
    assert captions(page) == ["eta", "f", "u"]
    expect(page.locator("#tol")).to_be_hidden()
    np.save(file := tmp_path / "k.npy", eta := 1000 * body["eta"])
    body = sent_by(page, lambda: page.set_input_files("#file", file))
    assert np.array_equal(body["eta"], eta)
    with pytest.warns(match="unlike"):
        expected = model.apply(eta, body["f"])
    assert page.locator("#warnings li").all_text_contents() == expected.warnings
    assert error(np.load(downloaded(page, "#download-npy", tmp_path)), expected.u) < 1e-5


MARKUP = "<img src=x>"
FIELD, NUMBER, COMPLEX = {"name": None}, {"number": True}, {"complex": True}
LAYOUTS = {
    "names": (
        (6, 8),
        [{"name": MARKUP}, {"name": "spread"} | NUMBER, {"name": "__proto__"}],
        [{"name": "1"}, {"name": "0"} | COMPLEX],
        [f"eta/{MARKUP}", "eta/__proto__", "f/1", "f/0 (real)", "f/0 (imaginary)"],
    ),
    "no eta": ((9,), [], [FIELD], ["f"]),
    "no f": ((3, 4, 5), [FIELD | COMPLEX], [], ["eta (real)", "eta (imaginary)"]),
    "one number": ((4, 4), [FIELD | NUMBER | COMPLEX], [], []),
}


def stand_in(page, shape, parts):
    """Add a model with these parts to the server's, and return its sample and its u."""
    rng = np.random.default_rng(0)

    def draw(part):
        real, imaginary = rng.normal(size=(2, *(() if part.get("number") else shape)))
        value = real + 1j * imaginary if part.get("complex") else real
        return json.loads(to_json(np.asarray(value), "list" if part.get("number") else "base64"))

    drawn = {role: {x["name"]: draw(x) for x in parts[role]} for role in parts if parts[role]}
    drawn = {role: named.get(None, named) for role, named in drawn.items()}
    reply = {"u": drawn.pop("u"), "method": "learned", "error_estimate": None}
    reply |= {"expected_error": 0.034, "warnings": [f"eta/{MARKUP} is unlike the training data."]}
    entry = {"name": "m", "shape": shape, "problem": None, "parts": parts}
    entry |= {"boundaries": [], "keys": [], "outputs": [], "dependence": "nonlinear"}
    page.route("**/models", lambda route: route.fulfill(json={"models": [entry]}))
    page.route("**/sample?*", lambda route: route.fulfill(json=drawn))
    page.route("**/apply", lambda route: route.fulfill(json=reply))
    return json.loads(json.dumps([drawn, reply["u"]]), object_hook=decoded)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_parts_are_drawn_by_name_and_sent_back(locked, layout, tmp_path):
    shape, eta, f, inputs = LAYOUTS[layout]
    parts = {"eta": eta, "f": f, "u": [{"name": "p"} | COMPLEX, {"name": MARKUP}]}
    sample, u = stand_in(page := locked, shape, parts)
    body = sent_by(page, lambda: unlock(page))
    np.testing.assert_equal(body, sample | {"model": "m", "encoding": "base64"})
    assert captions(page) == [*inputs, "u/p (real)", "u/p (imaginary)", f"u/{MARKUP}"]
    assert "under 3.4% in 19 of 20" in page.text_content("#status")
    assert MARKUP in page.text_content("#warnings") and not page.locator("img").count()
    assert page.locator("[value=source]").is_visible() == bool(f)
    expect(page.locator("#operator")).to_be_hidden()
    layers = [u["p"].real, u["p"].imag, u[MARKUP]]
    assert np.array_equal(np.load(downloaded(page, "#download-npy", tmp_path)), layers)
    cell = (1, 0, 0)[-len(shape) :]
    assert read_at(page, 0.01, 0.01)["u/p (imaginary)"] == pytest.approx(layers[1][cell], rel=1e-4)
    if layout == "names":
        page.get_by_label("eta/spread").fill("2.5")
        sent_by(page, lambda: page.keyboard.press("Enter"))
        page.check("[value=source]")
        page.fill("#rate", "3")
        sent_by(page, lambda: click(page, 0.01, 0.01, 4))
        page.check("#raise")
        body = sent_by(page, lambda: click(page, 0.5, 0.5, 1))
        assert (body["eta"].pop("__proto__") > sample["eta"].pop("__proto__")).any()
        sample["f"]["0"][0, 0] += 3j
        np.testing.assert_equal(body["eta"], sample["eta"] | {"spread": 2.5})
        np.testing.assert_equal(body["f"], sample["f"])


def test_the_brush_has_a_limit_and_a_stroke_is_undone_whole(page):
    before, box = (
        preset(page, "A heat sink")["eta"],
        page.locator("#fields .eta .frame").bounding_box(),
    )
    page.mouse.move(box["x"] + 100, box["y"] + 100)
    page.mouse.down()
    for k in range(8):
        page.mouse.move(box["x"] + 100 + 30 * (k % 2), box["y"] + 100)
    page.mouse.up()
    settle(page)
    assert sent_by(page, lambda: page.select_option("#tol", "1e-2"))["eta"].max() == 2000
    assert sent_by(page, lambda: page.click("#undo"))["tol"] == 1e-4
    assert np.array_equal(sent_by(page, lambda: page.keyboard.press("Control+z"))["eta"], before)


def test_it_shows_that_it_is_busy_and_an_error_leaves_no_old_answer(page):
    held = []
    page.route("**/apply", lambda route: held.append(route), times=1)
    page.select_option("#tol", "1e-6")
    expect(page.locator("#busy")).to_be_visible()
    expect(page.locator("#download-csv")).to_be_disabled()
    wait_until(lambda: page.title() and held)[0].abort()
    expect(page.locator("#problem")).to_contain_text("cannot be reached")
    expect(page.locator("#fields .u .frame")).to_be_hidden()
    assert page.text_content("#status") + page.text_content("#left-flow") == ""
    page.select_option("#tol", "1e-4")
    expect(page.locator("#problem")).to_be_hidden()


def test_the_folds(page):
    preset(page, "A pore image")
    assert page.locator("#effective-rows tr").count() == 2
    page.click("#operator summary")
    expect(page.locator("#levels figcaption").first).to_have_text("Level 0: 12,800 nodes")
    page.select_option("#model", "rte-1d-paper")
    expect(page.locator("#levels figure")).to_have_count(6)


def test_closing_a_fold_just_before_a_change_draws_no_nan(page):
    preset(page, "A sunlit cloud")
    sent_by(page, lambda: page.check("#compare"))
    page.click("#operator summary")
    expect(page.locator("#levels .curve").first).to_be_visible()
    page.uncheck("#compare")
    page.click("#operator summary")
    sent_by(page, lambda: page.select_option("#method", "classical"))
    page.set_viewport_size({"width": 500, "height": 700})
    page.click("#operator summary")
    expect(page.locator("#levels .curve").first).to_be_visible()
    assert len(captions(page)) == 2 and "NaN" not in page.content()


def test_the_operator_is_downloaded_in_its_latest_version(page, tmp_path):
    body = preset(page, "A network's answer")
    with page.expect_request("**/operator") as caught:
        page.click("#operator summary")
    versions = json.loads(f"[{caught.value.headers['x-greenop-operator-versions']}]")
    assert set(versions) >= set(VERSIONS)
    assert caught.value.post_data_json["encoding"] == "base64"  # a model may have no eta to say so
    operator = Operator(json.loads(downloaded(page, "#download-operator", tmp_path).read_text()))
    exact = greenop.load("divergence-2d").apply(body["eta"], body["f"], tol=1e-8).u
    assert error(operator @ body["f"], exact) < 1e-2


def test_a_file_is_asked_about_and_kept_when_the_model_changes(page, tmp_path):
    drop = """text => {
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([text], "<b>rock.CSV"));
        document.dispatchEvent(new DragEvent("drop", {dataTransfer}));
    }"""
    page.evaluate(drop, "1.5,2.5\n3.5,<img src=x>\n")
    expect(page.locator("#file-problem")).to_contain_text("<b>rock.CSV was not opened")
    expect(page.locator("#file-problem")).to_contain_text("'<img src=x>'")
    expect(page.locator("#fields")).to_be_hidden()

    table = "850;2.191;930\n1.204;760;810\n"
    page.set_input_files("#file", saved(tmp_path, table, "k.csv"))
    expect(page.locator("#file-problem")).to_contain_text("Choose one below")
    eta = sent_by(page, page.get_by_role("button", name="decimal=comma").click)["eta"]
    assert eta.tolist() == [[850, 2191, 930], [1204, 760, 810]]
    kept = sent_by(page, lambda: page.select_option("#model", "schrodinger-2d"))
    assert (kept["model"], kept["eta"].tolist()) == ("schrodinger-2d", eta.tolist())
    sent_by(page, lambda: page.select_option("#model", "divergence-1d"))
    assert "k.csv" not in page.inner_text("body")
    assert not page.locator("#warnings li").count()
    assert sent_by(page, lambda: page.click("#undo"))["eta"].shape == (2, 3)


def test_a_3d_file_is_sliced(page, tmp_path):
    eta, file = np.arange(1.0, 61).reshape(3, 4, 5), io.BytesIO()
    np.save(file, eta)
    body = sent_by(page, lambda: page.set_input_files("#file", saved(tmp_path, file.getvalue())))
    assert body["model"] == "divergence-3d"
    page.select_option("#slice-axis", "1")
    page.fill("#slice-index", "2")
    assert [page.get_attribute("#fields .u .field", side) for side in ("height", "width")] == [
        "3",
        "5",
    ]
    page.check("[value=source]")
    assert np.argwhere(sent_by(page, lambda: click(page, 0.9, 0.5))["f"]).tolist() == [[1, 2, 4]]
    assert f"eta = {eta[1, 2, 4]:g}" in page.text_content("#readout")
    u = np.load(downloaded(page, "#download-npy", tmp_path))
    assert np.array_equal(greenop.files.read(downloaded(page, "#download-csv", tmp_path)), u)


def test_the_api_reference_loads_from_this_host_alone(locked, guarded):
    locked.goto(f"{guarded.url}/docs")
    expect(locked.get_by_text("/gradient", exact=True)).to_be_visible()
