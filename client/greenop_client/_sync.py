"""The blocking client."""

from __future__ import annotations  # help() then shows ArrayLike by its name

import io
import math
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Self
from urllib.parse import quote

import httpx
import numpy as np
from numpy.typing import ArrayLike

from . import _calls
from ._calls import Call, Result, from_json, solve
from ._connection import Connection
from ._errors import GreenopError, Unauthorized
from ._many import Case, Outcome, check_in_flight, in_order
from ._operator import Operator
from ._results import Dense, Effective, Gradient, Solution, Values, _decode_values
from ._retries import Retries, may_be_down
from ._wire import Array, Fields


def _sampled(reply: dict[str, Any]) -> tuple[Values, Values]:
    eta, f = (_decode_values(reply[key]) if key in reply else None for key in ("eta", "f"))
    return eta, f


def _from_npy(response: httpx.Response) -> Array:
    return np.load(io.BytesIO(response.content), allow_pickle=False)


class Client(Connection[httpx.Client]):
    """A connection to a greenop server. Threads and worker processes may share it.

    Parameters
    ----------
    url : str
        A server on this computer is reached directly, whatever the proxy variables say.
    api_key : str, optional
        By default, the variable ``GREENOP_API_KEY``. An empty string sends no key.
    timeout : float or None
        Seconds to wait for the server to send anything.
    retry_for : float
        Seconds to keep retrying a full queue or a broken connection; 0 never retries.

    Examples
    --------
    ::

        with Client("http://localhost:8000") as client:
            result = client.apply("divergence-2d", eta, 0, boundary={"left": 1, "right": 0})
    """

    _pool_kind, _transport_kind = httpx.Client, httpx.HTTPTransport

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections."""
        self._http.close()

    def _send(self, call: Call[Result], retry_for: float = math.inf) -> Result:
        retries = Retries(min(retry_for, self._retry_for))
        while True:
            try:
                response = self._http.send(call.request(self._http))
            except httpx.RequestError as error:
                time.sleep(retries.after_error(error))
                continue
            if (wait := retries.after_reply(response)) is None:
                return call.result(response)
            time.sleep(wait)

    def _attempt(self, call: Call[Solution]) -> Outcome:
        """The outcome of one case of `map`. An error that every case would meet is raised."""
        try:
            return self._send(call)
        except Unauthorized:
            raise
        except GreenopError as error:
            if may_be_down(error):
                self._send(_calls.HEALTH, retry_for=2)
            return error

    def health(self) -> dict[str, Any]:
        """The server's status, device and version."""
        return self._send(_calls.HEALTH)

    def models(self) -> list[dict[str, Any]]:
        """Every model, with its equation and measured errors."""
        return self._send(Call("/models", from_json(lambda reply: reply["models"])))

    def model(self, model: str) -> dict[str, Any]:
        """One entry of `models`."""
        return self._send(Call(f"/models/{quote(model, safe='')}", from_json(dict)))

    def sample(self, model: str, seed: int = 0) -> tuple[Values, Values]:
        """A random ``(eta, f)`` for a model."""
        path = f"/models/{quote(model, safe='')}/sample?seed={quote(str(seed))}&encoding=base64"
        return self._send(Call(path, from_json(_sampled)))

    def apply(
        self, /, model: str, eta: Fields = None, f: Fields = None, **options: Any
    ) -> Solution:
        """Solve ``u = G_eta f``, for one field f, a stack of them, or a number.

        Parameters
        ----------
        model : str
            A name from `models`.
        eta : array, one value a cell
        f : array or number
            A model of your own data may take eta and f as dicts of parts, or do without one.
        method : {"auto", "learned", "classical"}, optional
            ``auto`` and ``classical`` meet ``tol``. ``learned`` is one unchecked pass.
        tol : float, default 1e-2
            The largest relative error that you accept.
        start : array, optional
            A guess at u, which may save time.
        outputs : list of {"flows", "flux"}, optional
            Results to return beside u.
        **options
            What else states the problem, such as ``boundary``, ``extent`` or ``reaction``. They
            may hold arrays. `model` lists the keys that a model takes.

        Raises
        ------
        InvalidValue, LimitExceeded, ToleranceNotMet, or another GreenopError
        """
        return self._send(solve("/apply", Solution, model, options, eta=eta, f=f))

    def gradient(
        self,
        /,
        model: str,
        eta: Fields = None,
        f: Fields = None,
        weights: Fields = None,
        **options: Any,
    ) -> Gradient:
        """u, and the derivatives of ``sum(weights * u)`` by each entry of eta and f."""
        return self._send(
            solve("/gradient", Gradient, model, options, eta=eta, f=f, weights=weights)
        )

    def evolve(
        self,
        /,
        model: str,
        eta: ArrayLike,
        start: ArrayLike,
        times: ArrayLike,
        f: ArrayLike = 0,
        storage: ArrayLike = 1,
        **options: Any,
    ) -> Solution:
        """Solve ``storage ∂u/∂t + L u = f`` from ``u = start``, and give u at each of ``times``.

        f may hold one field for each interval that ends at one of ``times``. The options are those
        of `apply`, and ``tol`` covers time too. Walls that are not given are closed.
        """
        arrays: dict[str, Fields] = {"eta": eta, "start": start, "f": f, "storage": storage}
        return self._send(solve("/evolve", Solution, model, options | {"times": times}, **arrays))

    def effective(self, /, model: str, eta: ArrayLike, **options: Any) -> Effective:
        """The effective conductivity and tortuosity of a medium, with proved bounds.

        The options are ``axes`` (all by default), ``periodic``, ``anisotropy``, ``extent`` or
        ``widths``, ``method`` and ``tol``. The model is one of the divergence form.
        """
        return self._send(solve("/effective", Effective, model, options, eta=eta))

    def operator(self, /, model: str, eta: Fields = None, **options: Any) -> Operator:
        """Download C_eta, to apply locally from then on.

        A ``tol`` is met, or is an error. Without one, a miss of 1e-2 is only warned of.
        """
        return self._send(_calls.operator(from_json(Operator), model, eta, options))

    def dense(
        self, /, model: str, eta: Fields = None, columns: ArrayLike | None = None, **options: Any
    ) -> Array:
        """G, or those ``rows`` and ``columns`` of it, by flat cell index. It is streamed."""
        options |= {"format": "dense", "columns": columns}
        return self._send(_calls.operator(_from_npy, model, eta, options, "application/x-npy"))

    def dense_result(
        self, /, model: str, eta: Fields = None, columns: ArrayLike | None = None, **options: Any
    ) -> Dense:
        """`dense` with its method, estimate and warnings. As JSON, it has a lower limit."""
        options |= {"format": "dense", "columns": columns}
        return self._send(_calls.operator(from_json(Dense.from_json), model, eta, options))

    def map(
        self,
        model: str,
        cases: Iterable[Case],
        *,
        in_flight: int = 4,
        progress: bool = True,
        **options: Any,
    ) -> Iterator[Solution | GreenopError]:
        """`apply` to each case, ``in_flight`` at a time, yielding in order.

        A case is ``(eta, f)``, or a mapping of `apply`'s arguments. One that fails yields its
        error, and the rest go on. But a wrong key, a server that is down and an error in ``cases``
        itself are raised, after the results that come before them.
        """
        with ThreadPoolExecutor(check_in_flight(in_flight), "greenop-map") as pool:

            def begin(keys: dict[str, Any]) -> Future[Outcome]:
                return pool.submit(self._attempt, _calls.case(model, options | keys))

            yield from in_order(cases, begin, in_flight, progress)
