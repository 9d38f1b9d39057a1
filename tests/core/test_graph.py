"""The conductance graph's bound and cycle, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

import greenop
from greenop._support.pointers import PACKED, unpacked
from greenop.problems import MEDIA, random_keys, random_medium
from greenop.problems._elliptic.medium import uniform_bound
from greenop.solvers.elliptic import Solver, Tuning
from greenop.solvers.elliptic.cycle import run_cycle, visited_twice
from greenop.solvers.elliptic.lists import interpolation
from greenop_client import Operator, load_operator
from support import error, load


def small_solver(seed, **keys):
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(3, 20, 2) if seed % 2 else rng.integers(2, 8, 3))
    problem = greenop.get_problem(f"divergence-{len(shape)}d")
    eta = random_medium(rng, MEDIA[seed // 2 % len(MEDIA)], shape)
    statement = problem.state(shape, **random_keys(rng, shape, True, 0.3) | keys)
    conduction = problem.conduction(eta, statement.linear())
    return Solver(conduction.graph, conduction.parts, coarsest=3)


def modes(graph):
    """L's eigenvalues and eigenvectors, without those of the parts that float."""
    matrix = [-graph.exact_residual(0 * unit, unit) for unit in np.eye(graph.size)]
    values, vectors = np.linalg.eigh(matrix)
    return values[values > 1e-13 * values.max()], vectors.T[values > 1e-13 * values.max()]


@pytest.mark.parametrize("seed", range(64))
@pytest.mark.parametrize("reaction", [None, 1e-3, 1e3, 1e7])
def test_the_bound_is_never_below_the_error_of_any_mode(seed, reaction):
    solver = small_solver(seed, reaction=reaction)
    values, vectors = modes(solver.graph)
    for bound in (solver.levels()[1], solver.levels(np.float64)[1]):
        assert bound.gain >= bound.softness >= values[0] ** -0.5
        for k in np.unique(np.geomspace(1, len(values), 12).astype(int)) - 1:
            assert bound.energy(vectors[k].copy()) >= values[k] ** -0.5


class PlainPasses:
    """A cycle's passes with SciPy's matrices, in float64."""

    def __init__(self, cycle):
        self.matrices, self.spreads, self.factors = [], [], cycle.factors
        for graph in cycle.graphs:
            first, second, weights = graph.edges()
            links = sparse.coo_array((weights.astype(float), (first, second)), (graph.size,) * 2)
            diagonal = (links + links.T).sum(1) + unpacked(graph.ground)
            self.matrices.append(sparse.diags_array(diagonal) - links - links.T)
        self.inverses = [unpacked(inverse) for inverse in cycle._inverses]
        for graph, halving, transfer in zip(
            cycle.graphs, cycle.halvings, cycle.transfers, strict=False
        ):
            entries, weights = interpolation(halving, transfer)
            back, onward = (
                sparse.csr_array(
                    (weights.astype(float), (entries[:, 0], entries[:, k])),
                    (graph.size, halving.size + 1),
                )
                for k in (1, 2)
            )
            self.spreads.append((onward - back)[:, :-1])

    def relax(self, level, b, x, weight):
        x = 0 * b if x is None else x
        return x + weight * self.inverses[level] * (b - self.matrices[level] @ x)

    def restrict(self, level, b, x):
        return self.spreads[level].T @ (b - self.matrices[level] @ x)

    def correct(self, level, x, coarse):
        return x + self.spreads[level] @ coarse

    def two_steps(self, level, b, precondition):
        matrix, first = self.matrices[level], precondition(b)
        rest = b - matrix @ first * (first @ b) / (first @ matrix @ first)
        both = np.stack([first, precondition(rest)])
        return np.linalg.solve(both @ matrix @ both.T, both @ b) @ both

    def eliminate(self, level, b):
        return self.factors.solve(b)


@pytest.mark.parametrize("shape", [(61, 47), (15, 18, 13)])
@pytest.mark.parametrize("kind", ["phases", "pores", "log-normal"])
@pytest.mark.parametrize(("dtype", "most"), [(PACKED, 1e-3), (np.float64, 1e-9)])
def test_the_compiled_program_is_the_recursive_cycle(shape, kind, dtype, most):
    rng, problem = np.random.default_rng(1), greenop.get_problem(f"divergence-{len(shape)}d")
    walls = ["dirichlet", *["periodic"] * (len(shape) - 1)]
    statement = problem.state(shape, boundary=walls, reaction=0.1)
    conduction = problem.conduction(np.sqrt(random_medium(rng, kind, shape)), statement)
    graph = conduction.graph
    cycle = Solver(graph, conduction.parts, coarsest=10).cycle(Tuning(), dtype)
    r, z = (graph.vector(cycle.graphs[0].dtype) for _ in range(2))
    r[:], twice = rng.normal(size=graph.size) + 1, visited_twice(graph.size, cycle.halvings)
    assert twice
    for levels in ((), twice):
        cycle.preconditioner(linear=not levels)(r, z)
        assert error(z, run_cycle(PlainPasses(cycle), cycle.smoothing, levels, 0, 1.0 * r)) < most


def solver_for(name, eta, boundary):
    problem = greenop.get_problem(name)
    statement = problem.state(eta.shape, boundary=boundary)
    conduction = problem.conduction(eta, statement)
    return Solver(conduction.graph, conduction.parts), statement.grid


@pytest.mark.parametrize("name", ["divergence-2d", "schrodinger-2d"])
@pytest.mark.parametrize("boundary", ["periodic", "neumann", ["dirichlet", "periodic"]])
@pytest.mark.parametrize("weak", [np.s_[:], np.s_[7], np.s_[:, -1], np.s_[0], np.s_[1:]])
def test_a_borrowed_bound_is_never_below_the_error_of_any_mode(name, boundary, weak):
    eta = np.full((16, 16), 300.0)
    eta[weak] = 1.0001  # just over a power of two, where a uniform eta leaves no slack
    solver, grid = solver_for(name, eta, boundary)
    (values, vectors), bound = modes(solver.graph), uniform_bound(solver, grid)
    assert bound.softness >= values[0] ** -0.5
    for value, vector in zip(values[::5], vectors[::5], strict=True):
        assert value**-0.5 <= min(bound.energy(vector.copy()), bound.gain)


def test_no_bound_is_borrowed_from_a_graph_that_is_not_weaker_throughout():
    eta = np.ones((16, 16))
    eta[3, 3] = 0
    for name in ("divergence-2d", "schrodinger-2d"):
        assert uniform_bound(*solver_for(name, eta, "periodic")) is None
    walled, closed = (solver_for("divergence-2d", eta + 1, x)[0] for x in ("dirichlet", "neumann"))
    half = solver_for("divergence-2d", eta + 1, ["dirichlet", "neumann"])[0]
    assert (walled.borrow(closed), closed.borrow(walled), half.borrow(walled)) == (None,) * 3
    assert walled.borrow(half).softness >= modes(walled.graph)[0][0] ** -0.5


@pytest.mark.parametrize("seed", range(12))
def test_the_v_cycle_is_symmetric_and_positive_whatever_the_network_says(seed):
    solver, rng = small_solver(seed), np.random.default_rng(seed)
    wild = Tuning(adjust=lambda features: np.exp(rng.uniform(-3, 3, (4, features.shape[1]))))
    cycle, (values, vectors) = solver.cycle(wild), modes(solver.graph)
    precondition, rows = cycle.preconditioner(linear=True), []
    for row in vectors * np.sqrt(values)[:, None]:
        r, z = solver.graph.vector(solver.precision), solver.graph.vector(solver.precision)
        r[:] = row
        precondition(r, z)
        rows.append(np.sqrt(values) * (vectors @ z))
    assert error(np.transpose(rows), rows) < 1e-2  # float32, at contrasts of up to 1e6
    assert np.linalg.eigvalsh(np.add(rows, np.transpose(rows)))[0] > 0


@pytest.mark.parametrize("name", ["divergence", "schrodinger"])
@pytest.mark.parametrize("shape", [(100, 100), (32, 32, 32)])
def test_the_learned_operator_is_within_a_hundredth_on_the_wide_family(name, shape):
    model, errors = load(f"{name}-{len(shape)}d"), []
    for seed in range(4):
        eta, f = model.problem.sample(seed, "wide", shape)
        errors.append(
            error(model.apply(eta, f, method="learned").u, model.apply(eta, f, tol=1e-6).u)
        )
    assert 1e-6 < np.mean(errors) < 1e-2


@pytest.mark.parametrize("seed", range(10))
def test_the_learned_operator_is_linear_and_symmetric_and_works_offline(seed, tmp_path):
    rng, shape = (
        np.random.default_rng(seed),
        [(37, 30), (9, 12, 10), (1, 1), (2, 3, 1), (20, 21)][seed % 5],
    )
    model, keys = load(f"divergence-{len(shape)}d"), random_keys(rng, shape, True, 0.5)
    eta = rng.uniform(1, 30, shape) * (rng.random(shape) > 0.1)
    operator, (f, g) = model.operator(eta, **keys), rng.normal(size=(2, *shape))
    volumes = np.prod(np.meshgrid(*keys.get("widths", map(np.ones, shape)), indexing="ij"), axis=0)
    u, v, both = operator @ np.stack([f, g, f + 3 * g])
    assert both == pytest.approx(u + 3 * v, abs=1e-5 * abs(both).max())
    assert np.sum(volumes * f * v) == pytest.approx(
        np.sum(volumes * g * u), abs=1e-5 * abs(volumes * f * v).sum()
    )
    assert operator.error_estimate < 3e-2
    operator.save(tmp_path / "g.npz")
    assert operator.compressed()["version"] == 2
    assert load_operator(tmp_path / "g.npz") @ f == pytest.approx(u, abs=1e-5 * abs(u).max())


def test_the_size_of_the_offline_operator_is_linear_in_the_cells():
    model = load("divergence-3d")
    small, large = (
        Operator(model.operator(model.problem.sample(0, "wide", (n,) * 3)[0]).compressed()).nbytes
        / n**3
        for n in (20, 40)
    )
    assert large < 1.1 * small
