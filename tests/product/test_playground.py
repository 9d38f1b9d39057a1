import re
import sys

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.server import Server
from greenop_client import decode_array
from support import program, run

KEY = "open sesame"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def guarded():
    with Server(api_key=KEY) as running:
        yield running


@pytest.fixture
def page(guarded):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=program("chromium"), args=["--disable-quic"]
        )
        page, strangers, errors = browser.new_page(), [], []

        def stay_home(route):
            if route.request.url.startswith(guarded.url):
                return route.continue_()
            strangers.append(route.request.url)
            route.abort()

        page.route("**/*", stay_home)
        page.on("pageerror", errors.append)
        yield page
        assert (strangers, errors) == ([], [])


def unlock(page, url):
    page.goto(url)
    page.fill("#key", KEY)
    page.press("#key", "Enter")
    expect(page.locator("#levels figure")).to_have_count(7)


def test_click_paint_and_copy_the_request(page, guarded, tmp_path, monkeypatch):
    unlock(page, guarded.url)
    expect(page.locator("#status")).to_contain_text(re.compile(r"learned, error estimate .* ms"))
    expect(page.locator("#true-error")).to_contain_text(re.compile(r"true error \d\.\de-[34]"))

    def sent_by(action):
        with page.expect_request(
            lambda r: r.url.endswith("/apply") and '"auto"' in r.post_data
        ) as caught:
            action()
        return {key: decode_array(caught.value.post_data_json[key]) for key in ("eta", "f")}

    width = page.locator("#f .field").bounding_box()["width"]
    place = {"x": width * 60.5 / 80, "y": width * 20.5 / 80}
    clicked = sent_by(lambda: page.locator("#f .field").click(position=place))
    assert np.argwhere(clicked["f"]).tolist() == [[20, 60]]
    painted = sent_by(lambda: page.locator("#eta .field").click(position=place))
    assert (painted["eta"] / clicked["eta"]).argmax() == 20 * 80 + 60

    with page.expect_download() as download:
        page.click("#download")
    download.value.save_as(tmp_path / "request.json")
    monkeypatch.setenv("GREENOP_API_KEY", KEY)
    assert KEY not in page.content()
    assert '"error_estimate"' in run("sh", "-c", page.text_content("#curl"), cwd=tmp_path)
    assert "learned" in run(sys.executable, "-c", page.text_content("#python"), cwd=tmp_path)


def test_a_dropped_file_on_a_narrow_screen(page, guarded):
    page.set_viewport_size({"width": 360, "height": 700})
    unlock(page, guarded.url)
    drop = """text => {
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File([text], "rock.CSV"));
        document.dispatchEvent(new DragEvent("drop", {dataTransfer}));
    }"""
    page.evaluate(drop, "1,5;2,5;3\n4;5,5;6\n")
    expect(page.locator("#status")).to_contain_text("classical")
    assert page.get_attribute("#u .field", "width") == "3"
    page.evaluate(drop, "1.5,2.5\n3.5,<img src=x>\n")
    expect(page.locator("#problem")).to_contain_text("line 2, column 2 holds '<img src=x>'")
    page.select_option("#model", "rte-1d-paper")
    expect(page.locator("#levels figure")).to_have_count(6)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_the_api_reference_loads_from_this_host_alone(page, guarded):
    page.goto(f"{guarded.url}/docs")
    expect(page.get_by_text("/gradient", exact=True)).to_be_visible()
