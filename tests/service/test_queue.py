import asyncio
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from starlette.requests import Request

import greenop
from greenop.toolkit import check_deadline
from greenop_app.service._budget import Budget, Claim
from greenop_app.service._errors import error_response
from greenop_app.service._queue import Queue
from greenop_app.settings import Settings
from greenop_client import Busy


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
    assert error_response("/apply", greenop.DeadlineExceeded("")).status_code == 504


def test_waiting_bodies_are_bounded_in_bytes_and_in_time():
    queue = Queue(Settings(queue_bytes=1000, deadline=0.05))

    async def scenario():
        with queue.admit() as first, queue.admit() as second:
            with pytest.raises(greenop.GreenopError, match="did not arrive"):
                await first.read(request_of(800))
            with pytest.raises(Busy):
                await second.read(request_of(300))

    asyncio.run(scenario())
    assert (queue.depth, queue.held_bytes) == (0, 0)


def test_running_work_is_bounded_in_bytes_but_one_job_always_fits():
    budget, (huge, first, second) = Budget(4, 1000), (Claim() for _ in range(3))
    assert budget.ask(huge, 5000).done()
    later = [budget.ask(first, 600), budget.ask(second, 400)]
    assert not any(future.done() for future in later)
    budget.rest(huge, 0)
    assert all(future.done() for future in later)


def test_a_small_solve_passes_a_large_one_only_with_what_it_will_not_need():
    budget, (running, large, small) = Budget(4, 1000), (Claim() for _ in range(3))
    budget.ask(running, 300)
    waiting, behind = budget.ask(large, 900), budget.ask(small, 200)
    assert (waiting.done(), behind.done(), budget.is_short) == (False, False, True)
    assert [budget.ask(Claim(), 60).done() for _ in range(2)] == [True, False]  # 100 are spare
    budget.rest(running, 0)
    assert (waiting.done(), behind.done()) == (True, False)


@given(
    st.lists(st.lists(st.integers(1, 1500), min_size=1, max_size=3), max_size=8),
    st.integers(1, 3),
    st.randoms(),
)
def test_claims_that_grow_all_finish_and_pass_the_budget_only_alone(plans, workers, rng):
    budget, left = Budget(workers, 1000), {Claim(): sizes for sizes in plans}
    for claim, sizes in left.items():
        budget.ask(claim, sizes.pop())
    while left:
        running = [claim for claim in left if claim.granted.done()]
        assert 0 < len(running) <= workers
        assert len(running) == 1 or sum(claim.size for claim in running) <= 1000
        if left[claim := rng.choice(running)]:
            budget.ask(claim, left[claim].pop())
        else:
            budget.rest(claim, 0)
            del left[claim]
    assert budget.used == 0


def test_a_reply_counts_in_one_budget_or_the_other_until_it_has_left():
    queue = Queue(Settings(queue_bytes=1000))

    async def scenario():
        with queue.admit() as first, queue.admit() as second:
            for ticket in (first, second):
                await ticket.run(lambda: None, 9000)
                ticket.keep(400)
            assert (queue.held_bytes, queue.budget.used, queue.is_crowded) == (400, 400, True)

    asyncio.run(scenario())
    assert (queue.held_bytes, queue.budget.used) == (0, 0)


def test_elimination_asks_for_its_memory():
    queue, eta = Queue(Settings()), np.ones((4000, 8))  # so narrow that elimination is quickest

    async def scenario():
        with queue.admit() as ticket:
            await ticket.run(lambda: greenop.solve(eta, 1, boundary="dirichlet", tol=1e-6))
            return ticket.reserved

    assert asyncio.run(scenario()) >= 8 * 8 * eta.size


def test_a_solve_stops_once_its_request_is_over():
    queue, begun, steps = Queue(Settings()), threading.Event(), []

    def work():
        begun.set()
        for step in range(6000):
            check_deadline(None)
            steps.append(step)
            time.sleep(0.01)

    async def scenario():
        with queue.admit() as ticket:
            task = asyncio.create_task(ticket.run(work))
            await asyncio.to_thread(begun.wait)
            task.cancel()
        while queue.depth:
            await asyncio.sleep(0.01)

    asyncio.run(scenario())
    assert (len(steps) < 6000, queue.budget.used) == (True, 0)


def test_a_bad_setting_is_named_without_its_value(monkeypatch):
    monkeypatch.setenv("GREENOP_API_KEY", "sécret")
    with pytest.raises(greenop.InvalidValue, match="GREENOP_API_KEY") as caught:
        Settings.read()
    assert "sécret" not in caught.value.message
