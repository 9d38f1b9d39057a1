"""The networks of an elliptic model, and the learned operator that they make of one eta."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import NotCovered
from .._support.arrays import Array, positive_range
from .._support.threads import on_all, spans
from ..problems import Statement
from ..problems._elliptic.conduction import Conduction
from ..problems._elliptic.load import Given, Load
from ..problems._elliptic.problem import Elliptic
from ..runtime import GraphForm, Runner
from ..solvers.elliptic import Polynomial, Solver, Tuning
from .base import OnePass
from .wavelets import WaveletPass

_MOST_CONTRAST, _MOST_CELLS = 1e3, 1 << 16
"""Past these, one pass of a wavelet network misses too often, or costs more than the steps it
saves.
"""


@dataclass(frozen=True)
class Networks:
    """A wavelet network with its usual error, and the graph form. Either may be missing."""

    wavelets: Runner | None = None
    usual_error: float = 0.0
    graph: GraphForm | None = None

    def tuning(self, axes: int) -> Tuning | None:
        """The graph form's, where there is one."""
        return self.graph.tuning(axes) if self.graph and axes > 1 else None


class GraphPass:
    """The graph form's learned operator, in the caller's units."""

    def __init__(self, conduction: Conduction, solver: Solver, tuning: Tuning) -> None:
        self._conduction, self.polynomial = conduction, Polynomial(solver, tuning)
        self._given, self.nbytes = Given(conduction, conduction.statement), self.polynomial.nbytes

    def __call__(self, f: Array) -> Array:
        out, pieces = np.empty((len(f), f[0].size)), spans(len(f))

        def work(span: range) -> None:
            for k in span:
                load = Load(self._given, f[k])
                load.answer(self.polynomial(load.b, share=len(pieces) == 1), out[k])

        on_all(work, pieces)
        return out.reshape(f.shape)

    def describe(self) -> tuple[int, dict[str, Any], dict[str, Array]]:
        """The ``version``, ``form`` and ``arrays`` of a compressed operator."""
        conduction, (form, arrays) = self._conduction, self.polynomial.describe()
        if conduction.volumes is not None:
            arrays["volumes"] = conduction.volumes
        if conduction.parts.floating_count:
            arrays["floating"] = conduction.parts.floating_labels()
        return 2, form | {"kind": "graph", "gain": conduction.gain}, arrays


class Passes:
    """Chooses the learned operator: the wavelet network's where it covers the problem, else the
    graph form's.
    """

    def __init__(
        self,
        networks: Networks,
        problem: Elliptic,
        eta: Array,
        statement: Statement,
        scale: float,
        gain: float,
    ) -> None:
        self._networks, self._shape = networks, eta.shape
        self._graph: GraphPass | None = None
        self._wavelets: WaveletPass | None = None
        self._is_mild = eta.size <= _MOST_CELLS
        is_plain = all(
            x is None for x in (statement.anisotropy, statement.reaction, statement.fixed)
        )
        if problem.eta_conducts and networks.wavelets is not None:
            least, most, is_solid = positive_range(eta)
            is_plain = is_plain and is_solid
            self._is_mild = self._is_mild and most <= _MOST_CONTRAST * least
        if is_plain and networks.wavelets is not None:
            self._wavelets = WaveletPass(networks.wavelets, scale * eta, statement.grid, gain)
        self.wavelets_cover = self._wavelets is not None and self._wavelets.covers

    @property
    def nbytes(self) -> int:
        """The memory of the wavelet network's C_eta. The solver counts the graph form's."""
        return 0 if self._wavelets is None else self._wavelets.nbytes

    def learned(self, discrete: Callable[[], tuple[Conduction, Solver]]) -> OnePass:
        """The learned operator, or the reason why there is none."""
        tuning = self._networks.tuning(len(self._shape))
        if self._wavelets is not None and (
            tuning is None or (self.wavelets_cover and self._wavelets.map)
        ):
            self._wavelets.required()
            return self._wavelets
        if tuning is None:
            raise NotCovered(
                "This model's network takes no anisotropy, reaction or fixed cells, and no eta of "
                "0. Solve with method auto, which takes them all.",
                "eta",
            )
        self._graph = self._graph or GraphPass(*discrete(), tuning)
        return self._graph

    def on_graph(self, learned: OnePass, b: Array) -> Array:
        """One pass in the solver's units."""
        if isinstance(learned, GraphPass):
            return learned.polynomial(b)
        if (v := self._wavelet_guess(b)) is None:
            raise NotCovered(
                "The network has no finite answer for this eta. Solve with method auto.", "eta"
            )
        return v

    def _wavelet_guess(self, b: Array) -> Array | None:
        assert self._wavelets is not None
        if self._wavelets.map is None:
            return None
        v = self._wavelets.map(b.reshape(1, *self._shape)).ravel()
        return v if np.isfinite(v).all() else None

    def guess(self, tol: float) -> Callable[[Array], Array | None] | None:
        """One pass of the wavelet network, if it stands a chance of meeting ``tol``."""
        is_worthwhile = self.wavelets_cover and self._is_mild and tol >= self._networks.usual_error
        return self._wavelet_guess if is_worthwhile else None
