import asyncio
import threading
import time

import pytest
from starlette.requests import Request

import greenop
from greenop_app.service._errors import Busy, SlowBody, error_response
from greenop_app.service._queue import Queue
from greenop_app.settings import Settings


def request_of(length):
    async def never():
        await asyncio.Event().wait()

    return Request({"type": "http", "headers": [(b"content-length", str(length).encode())]}, never)


def test_a_late_solve_is_answered_but_keeps_its_place_until_it_stops():
    queue, release = Queue(Settings(workers=1, deadline=0.5)), threading.Event()

    async def scenario():
        with pytest.raises(greenop.DeadlineExceeded), queue.admit() as ticket:
            await ticket.run(lambda: release.wait(60))
        with pytest.raises(Busy), queue.admit() as ticket:  # never started, so worth a retry
            await ticket.run(lambda: None)
        assert queue.depth == 1
        release.set()
        while queue.depth:
            await asyncio.sleep(0.01)

    asyncio.run(scenario())
    assert error_response("/apply", greenop.DeadlineExceeded.code, "").status_code == 504


def test_waiting_bodies_are_bounded_in_bytes_and_in_time():
    queue = Queue(Settings(queue_bytes=1000, deadline=0.05))

    async def scenario():
        with queue.admit() as first, queue.admit() as second:
            with pytest.raises(SlowBody):
                await first.read(request_of(800))
            with pytest.raises(Busy):
                await second.read(request_of(300))

    asyncio.run(scenario())
    assert (queue.depth, queue.held_bytes) == (0, 0)


def test_running_work_is_bounded_in_bytes_but_one_job_always_fits():
    queue = Queue(Settings(work_bytes=1000))
    with (
        queue.reserve(5000, time.monotonic()),
        pytest.raises(Busy),
        queue.reserve(1, time.monotonic()),
    ):
        pass
    with queue.reserve(600, time.monotonic()), queue.reserve(400, time.monotonic()):
        pass


def test_a_bad_setting_is_named_without_its_value(monkeypatch):
    monkeypatch.setenv("GREENOP_API_KEY", "sécret")
    with pytest.raises(greenop.InvalidValue, match="GREENOP_API_KEY") as caught:
        Settings.read()
    assert "sécret" not in caught.value.message
