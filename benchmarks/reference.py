"""Exact answers to elliptic problems, by code that shares nothing with the product.

It follows the definitions in docs/problems.md as plainly as it can, in the caller's units. A direct
solve is refined until u has over 30 digits, so that even the smallest falls of u are known.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .factor import factor

wide = np.longdouble


class Precise(NamedTuple):
    """A field as the sum of a float64 and a much smaller long double."""

    high: np.ndarray
    low: np.ndarray

    def plus(self, change):
        low = self.low + change
        high = (self.high + low).astype(float)
        return Precise(high, (wide(1) * self.high - high) + low)

    def minus(self, high, low=0):
        """The difference from another such sum, as a long double."""
        return (wide(1) * self.high - high) + (self.low - low)


class Wall(NamedTuple):
    """One side. Each entry is a whole field, which is 0 away from the wall."""

    conductance: np.ndarray
    value: np.ndarray
    inflow: np.ndarray


def _side(boundary, axis, end):
    """One side as a word or a dictionary. Sides must be named by their axis."""
    if isinstance(boundary, dict):
        side = boundary.get(f"{axis}{'-+'[end]}", boundary.get(str(axis), "neumann"))
    else:
        side = boundary if isinstance(boundary, str) else boundary[axis]
    if isinstance(side, str):
        return {"dirichlet": {"value": 0.0}, "neumann": {"flux": 0.0}}.get(side, side)
    return side if isinstance(side, dict) else {"value": side}


def _careful_sum(terms):
    """A sum, and what rounding took from it."""
    total = lost = wide(0)
    for term in terms:
        new = total + term
        taken = new - total
        total, lost = new, lost + ((total - (new - taken)) + (term - taken))
    return total, lost


def _halves(x):
    """Two parts of a float64, so short that their products are exact as long doubles."""
    mantissa, exponent = np.frexp(x)
    first = np.ldexp(np.round(mantissa * 2**26), exponent - 26)
    return wide(1) * first, x - first


def norm(*arrays):
    return np.sqrt(sum((np.asarray(array, wide) ** 2).sum() for array in arrays))


class Reference:
    """The discrete equations of one request. Raises `ArithmeticError` if it cannot solve them."""

    def __init__(
        self,
        model,
        eta,
        *,
        extent=None,
        widths=None,
        boundary="periodic",
        anisotropy=None,
        reaction=0,
        fixed=None,
    ):
        shape = self.shape = np.shape(eta)
        axes, self.conducts = range(len(shape)), model.startswith("divergence")
        self.eta = np.asarray(eta, wide) if self.conducts else np.ones(shape, wide)
        if widths is None:
            widths = [
                wide(1) / max(shape) if extent is None else wide(extent[a]) / shape[a] for a in axes
            ]
        h = np.meshgrid(
            *(np.broadcast_to(np.asarray(widths[a], wide), shape[a]) for a in axes), indexing="ij"
        )
        self.volume, self.has_fixed = math.prod(h), bool(fixed)
        self.held = np.broadcast_to(np.asarray(fixed["where"] if fixed else False, bool), shape)
        self.values = np.where(self.held, fixed["value"] if fixed else 0.0, 0.0)
        self.reaction = np.where(self.held, 0.0, reaction if self.conducts else eta)
        self.areas, self.halves, self.links, self.walls = [], [], [], {}
        for axis in axes:
            k = self.eta * (1 if anisotropy is None else np.asarray(anisotropy[axis]))
            with np.errstate(divide="ignore"):
                area, half = self.volume / h[axis], h[axis] / (2 * k)
            link = area / (half + np.roll(half, -1, axis))
            for end in (0, 1):
                if (side := _side(boundary, axis, end)) != "periodic":
                    link.swapaxes(0, axis)[-1] = 0
                    self.walls[axis, end] = self._wall(side, axis, end, area, half)
            self.areas.append(area)
            self.halves.append(half)
            self.links.append(link)
        self._connect()

    def _wall(self, side, axis, end, area, half):
        def spread(values, elsewhere=0.0):
            field = np.full(self.shape, elsewhere)
            np.moveaxis(field, axis, 0)[-end] = values
            return field

        opening = area * spread(side.get("where", True)) * (~self.held & (self.eta > 0))
        with np.errstate(divide="ignore"):
            film = wide(1) / spread(side.get("transfer", np.inf), np.inf)
        conductance = opening / (half + film) * ("value" in side)
        value, flux = spread(side.get("value", 0.0)), spread(side.get("flux", 0.0))
        return Wall(conductance, value, opening * flux)

    def _connect(self):
        """Find the connected parts, and the links and grounds of the cells that are not fixed."""
        size, index = self.volume.size, np.arange(self.volume.size).reshape(self.shape)
        first = np.tile(index.ravel(), len(self.shape))
        second = np.ravel([np.roll(index, -1, axis) for axis in range(len(self.shape))])
        link = np.ravel(self.links).astype(float) * (first != second)
        links = sparse.csr_array((link, (first, second)), (size, size))
        links = links + links.T
        links.eliminate_zeros()
        count, self.part = connected_components(links, directed=False)
        self.members = sparse.csr_array((np.ones(size, wide), (self.part, index.ravel())))
        held, free = self.held.ravel(), sparse.diags_array(1.0 - self.held.ravel())
        ground = self.volume * self.reaction + sum(x.conductance for x in self.walls.values())
        self.ground = np.where(held, 1.0, ground.ravel().astype(float) + links @ held)
        self.between = sparse.csr_array(free @ links @ free)
        floats = np.bincount(self.part, self.ground, count) == 0
        self.floats = floats[self.part].reshape(self.shape)
        # A part that floats is tied down at its stiffest cell. Balanced sources never feel it.
        stiffness = self.between.sum(axis=1)
        pins = self._least_in_each_part(-stiffness)[floats]
        self._pinned = self.ground.copy()
        self._pinned[pins] = np.where(stiffness[pins] > 0, stiffness[pins], 1.0)
        self._inverse = None

    def _least_in_each_part(self, x):
        order = np.lexsort((np.ravel(x), self.part))
        return order[np.unique(self.part[order], return_index=True)[1]]

    def _means(self, x, weights):
        """In each cell, the mean of x over its part."""
        means = self.members @ np.ravel(weights * x) / (self.members @ np.ravel(weights))
        return means[self.part].reshape(self.shape)

    def _centred(self, x):
        return x - self._means(x, self.volume) * self.floats if self.floats.any() else x

    def _density(self, f, with_walls):
        density = np.broadcast_to(f, self.shape) * wide(1) * ~self.held
        if with_walls:
            density += sum(wall.inflow for wall in self.walls.values()) / self.volume
        if not self.floats.any():
            return density
        # Removing a member's own value first makes a uniform source leave exactly nothing.
        own = density.flat[self._least_in_each_part(np.abs(density))][self.part]
        return self._centred(self._centred(density - own.reshape(self.shape) * self.floats))

    def _onward(self, u):
        """For each axis, the flow from each cell to the next."""
        return [
            link * u.minus(*(np.roll(x, -1, axis) for x in u))
            for axis, link in enumerate(self.links)
        ]

    def _inward(self, u, is_linear=False):
        """For each wall, the inflow that its value drives."""
        return {
            place: -wall.conductance * u.minus(0.0 if is_linear else wall.value)
            for place, wall in self.walls.items()
        }

    def _residual(self, density, u, is_linear):
        """The net inflow of each cell. Each flow is rounded, but their sum is not."""
        terms = [density]
        if self.reaction.any():
            terms += [-a * b for a in _halves(self.reaction) for b in _halves(u.high)]
            terms.append(-self.reaction * u.low)
        terms = [self.volume * x for x in _careful_sum(terms)]
        for axis, flow in enumerate(self._onward(u)):
            terms += [-flow, np.roll(flow, 1, axis)]
        net = sum(_careful_sum([*terms, *self._inward(u, is_linear).values()])) * ~self.held
        return self._centred(net / self.volume) * self.volume

    def gain(self, f, u, is_linear=False):
        """The net inflow of each cell for any u."""
        return self._residual(self._density(f, not is_linear), u, is_linear)

    def _flow_size(self, u, is_linear):
        return norm(*self._onward(u), *self._inward(u, is_linear).values())

    def noise(self, u):
        """The size of the flows that this solver's own rounding may leave where there are none."""
        return (
            1e-32 * norm(u.high) * norm(*self.links, *(x.conductance for x in self.walls.values()))
        )

    def solve(self, f, is_linear=False) -> Precise:
        """u for one source. If it ``is_linear``, every given value and flux is taken as 0."""
        self._inverse = self._inverse or factor(self.between, self._pinned)
        density, zero = self._density(f, not is_linear), np.zeros(self.shape)
        u = Precise(self.values * (not is_linear), zero * wide(1))
        for step in range(30):
            residual = self._residual(density, u, is_linear).ravel().astype(float)
            change = self._centred(self._inverse(residual).reshape(self.shape) * wide(1))
            u, accuracy = u.plus(change), 1e-14 if step < 15 else 1e-12
            moved = self._flow_size(Precise(zero, change), True)
            if norm(change) <= accuracy * self.variation(u) + 1e-19 * norm(u.high) and (
                moved <= accuracy * self._flow_size(u, is_linear) + self.noise(u)
            ):
                return u
        raise ArithmeticError("the reference did not converge")

    def variation(self, u):
        """The norm of u less its plain mean in each connected part."""
        ones = np.ones(self.shape)
        about = u.minus(self._means(u.high, ones).astype(float))
        return norm(about - self._means(about, ones))

    def flows(self, f, u):
        """The net inflow through each side and from the fixed cells, and the throughput."""
        inflows = {
            f"{axis}{'-+'[end]}": flow + self.walls[axis, end].inflow
            for (axis, end), flow in self._inward(u).items()
        }
        if self.has_fixed:
            held = self.held.astype(int)
            inflows["fixed"] = np.array(
                [flow * (held - np.roll(held, -1, a)) for a, flow in enumerate(self._onward(u))]
            )
        sources = self._density(f, False) * self.volume
        throughput = sum(np.abs(flow).sum() for flow in (sources, *inflows.values()))
        return {name: float(flow.sum()) for name, flow in inflows.items()}, float(throughput)

    def flux(self, u):
        """``-k ∂u`` on the faces across each axis."""
        fluxes, inward = [], self._inward(u)
        for axis, (flow, area) in enumerate(zip(self._onward(u), self.areas, strict=True)):
            onward = np.moveaxis(flow / area, axis, 0)
            flux = np.concatenate([onward[-1:], onward])
            for end in (0, 1) if (axis, 0) in self.walls else ():
                inflow = (inward[axis, end] + self.walls[axis, end].inflow) / area
                flux[-end] = (1 - 2 * end) * np.moveaxis(inflow, axis, 0)[-end]
            fluxes.append(np.moveaxis(flux, 0, axis))
        return fluxes

    def gradients(self, u, weights):
        """The derivatives of ``sum(weights * u)``, under the names that a result gives them."""
        adjoint = self.solve(weights / self.volume, is_linear=True)
        by_f = self.volume * adjoint.minus(0.0)
        by_reaction = -by_f * u.minus(0.0)
        if not self.conducts:
            return {"f_gradient": by_f, "eta_gradient": by_reaction}
        ours, theirs, by_eta = self._inward(u), self._inward(adjoint, True), 0
        for axis, work in enumerate(np.multiply(self._onward(u), self._onward(adjoint))):
            work = work + np.roll(work, 1, axis)
            work += sum(ours[x] * theirs[x] for x in self.walls if x[0] == axis)
            with np.errstate(divide="ignore", invalid="ignore"):
                share = self.halves[axis] / self.areas[axis] / self.eta
            by_eta = by_eta - work * np.where(self.eta > 0, share, 0)
        if self.variation(adjoint) <= 1e-30 * norm(adjoint.high) and norm(*theirs.values()) == 0:
            by_eta = 0 * by_eta  # a uniform adjoint has no flows, apart from this solver's rounding
        return {"f_gradient": by_f, "eta_gradient": by_eta, "reaction_gradient": by_reaction}
