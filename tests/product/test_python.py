"""The library as a newcomer meets it: one-call solves, results that show themselves, and map."""

import dataclasses
import pickle
import pydoc
import sys
import threading

import numpy as np
import pytest

import greenop
import greenop_client
from greenop_client import encode_array
from greenop_client.toolkit import Scene, with_scene
from support import error, load, run

ACROSS = {"boundary": {"0-": 1, "0+": 0}, "tol": 1e-8}


def rough(*shape, seed=0):
    return np.exp(np.random.default_rng(seed).standard_normal(shape))


@pytest.mark.parametrize("shape", [(6,), (6, 4), (6, 4, 3)])
def test_layers_in_series_conduct_as_their_harmonic_mean(shape):
    layers = rough(6)
    eta = np.broadcast_to(layers, shape[::-1]).T
    result = greenop.solve(eta, extent=[1] * len(shape), outputs=["flows"], **ACROSS)
    assert result.model == f"divergence-{len(shape)}d"
    expected = pytest.approx(1 / np.mean(1 / layers))
    assert result.flows["0-"] == expected
    assert greenop.effective(eta, axes=[0], tol=1e-8).conductivity[0] == expected


def test_a_first_mistake_is_explained():
    with pytest.warns(greenop.GreenopWarning, match="No boundary|nothing drives it") as caught:
        assert len(greenop.solve(rough(4, 4)).warnings) == 2
    assert caught[0].filename == __file__
    with pytest.raises(greenop.InvalidValue, match=r"greenop\.files\.read"):
        greenop.solve("rock.csv")
    with pytest.raises(greenop.InvalidValue, match="1D, 2D or 3D"):
        greenop.effective(rough(2, 2, 2, 2))
    with pytest.raises(greenop.NotCovered, match="Use apply instead"):
        load("rte-1d-paper").operator(np.ones(7))


@pytest.mark.parametrize("keys", [{"f": [1, 0, -1]}, {"f": 1, "reaction": 2}])
def test_forgotten_walls_get_a_warning(keys):
    with pytest.warns(greenop.GreenopWarning, match="No boundary was given"):
        assert "walls: periodic, by default" in repr(greenop.solve(rough(3), **keys))
    for boundary in ("periodic", "closed"):
        result = greenop.solve(rough(3), boundary=boundary, **keys)
        assert not result.warnings and f"walls: {boundary}>" in repr(result)


def test_results_and_help_are_short():
    result = greenop.solve(rough(30, 30), rough(50, 30, 30), outputs=["flows", "flux"], **ACROSS)
    assert "u: 50 x 30 x 30 values" in repr(result)
    assert len(repr(result)) < 400
    assert "under 1.3e-07" in repr(dataclasses.replace(result, error_estimate=1.21e-7))
    assert "tortuosity: [None, 1]" in repr(greenop.effective([[1, 1], [0, 0]]))
    for subject in (greenop, greenop_client):
        text = pydoc.render_doc(subject)
        assert "_SupportsArray" not in text
        assert "numpy.ndarray[" not in text


def panels(figure):
    return [axes for axes in figure.axes if axes.images or axes.get_xlabel()]


def test_a_picture_has_the_domains_shape_and_units(tmp_path):
    eta = rough(20, 100)
    result = greenop.solve(eta, extent=(50, 250), outputs=["flux"], **ACROSS)
    drawn, eta[:] = eta.copy(), 1
    result = pickle.loads(pickle.dumps(result))
    figure = result.plot(tmp_path / "u.PNG", units="ft", labels={"u": "head (ft)"})
    assert (tmp_path / "u.PNG").read_bytes()[1:4] == b"PNG"
    of_eta, of_u = panels(figure)
    assert np.array_equal(of_eta.images[0].get_array(), drawn)
    assert (of_u.get_xlabel(), of_u.images[0].colorbar.ax.get_ylabel()) == ("x (ft)", "head (ft)")
    assert [*of_u.get_xlim(), *of_u.get_ylim()] == pytest.approx([0, 250, 50, 0])
    assert of_u.bbox.width / of_u.bbox.height == pytest.approx(5)
    assert of_u.collections, "no flow lines"
    with pytest.raises(greenop.InvalidValue, match="must end in"):
        result.plot(tmp_path / "u.npy")
    assert len(list(tmp_path.iterdir())) == 1


def test_slices_pass_through_the_chosen_cell_of_the_chosen_source(tmp_path):
    f = rough(2, 4, 5, 6)
    result = greenop.solve(rough(4, 5, 6), f, **ACROSS)
    shown = panels(result.plot(tmp_path / "u.svg", f=f, source=1, at=(1, 2, 3)))
    u = result.u[1]
    for axes, expected in zip(shown[6:], (u[1], u[:, 2], u[:, :, 3]), strict=True):
        assert np.array_equal(axes.images[0].get_array(), expected)
    for bad in ({"source": 2}, {"at": (4, 0, 0)}, {"stretch": 0}, {"f": f[0, 0]}):
        with pytest.raises(greenop.InvalidValue, match=next(iter(bad))):
            result.plot(**bad)


@pytest.mark.parametrize(
    ("shape", "keys", "length"),
    [
        ((3,), {"widths": [1, 2, 4]}, 7),
        ((3,), {"widths": 2}, 6),
        ((2, 3), {"widths": [5, encode_array([1, 2, 4])]}, 7),
        ((4, 2), {"extent": 10}, 5),
        ((4, 2), {}, 0.5),
    ],
)
def test_the_clients_pictures_have_the_same_axes(client, tmp_path, shape, keys, length):
    name, eta = f"divergence-{len(shape)}d", rough(*shape)
    for result in (
        client.apply(name, eta, 0, **keys, **ACROSS),
        client.effective(name, eta, **keys),
        load(name).gradient(eta, 0, eta, **keys, **ACROSS),
    ):
        assert panels(result.plot(tmp_path / "u.png"))[-1].get_xlim() == pytest.approx((0, length))


def test_what_a_result_keeps_for_pictures_is_not_sent(http):
    body = {"model": "divergence-1d", "eta": [1, 2], "f": 0, **ACROSS}
    reply = http.post("/apply", json=body).json()
    assert reply.keys() <= {item.name for item in dataclasses.fields(greenop.Solution)}
    with pytest.raises(greenop.InvalidValue, match="does not know its eta"):
        greenop.Solution.from_json(reply).plot()


def test_a_solve_imports_neither_matplotlib_nor_torch():
    script = "import sys, greenop; greenop.solve; print({'matplotlib', 'torch'} & {*sys.modules})"
    assert run(sys.executable, "-c", script) == "set()\n"


def test_map_keeps_order_and_goes_on_after_a_bad_case():
    model, media = load("divergence-2d"), [rough(40, 40, seed=seed) for seed in range(9)]

    def cases(reused):
        for eta in media:
            reused[:] = eta
            yield reused, 0
        yield {"eta": -reused, "f": 0}
        yield "neither"
        yield {"eta": reused, "f": 0, "boundary": {"0-": 2, "0+": 0}}
        raise KeyError("the caller's")

    found = []
    with pytest.raises(KeyError, match="the caller's"):
        found.extend(model.map(cases(np.empty((40, 40))), in_flight=3, progress=False, **ACROSS))
    for eta, result in zip(media, found, strict=False):
        assert error(result.u, model.apply(eta, 0, **ACROSS).u) < 1e-7
    assert [type(x) for x in found[9:]] == [greenop.InvalidValue] * 2 + [greenop.Solution]
    assert error(found[11].u, 2 * found[8].u) < 1e-7


def test_map_runs_cases_at_once_and_stops_when_it_is_left():
    meeting, drawn = threading.Barrier(2), []

    def meet(done):
        if done == 1:
            meeting.wait(60)

    def cases():
        while True:
            drawn.append(rough(40, 40, seed=len(drawn)))
            yield {"eta": drawn[-1], "f": 0} | ({"progress": meet} if len(drawn) < 3 else {})

    results = load("divergence-2d").map(cases(), in_flight=2, progress=False, **ACROSS)
    assert next(results).proved
    results.close()
    assert len(drawn) == 4
    assert not any(thread.name.startswith("greenop-map") for thread in threading.enumerate())


def test_flows_answer_to_the_names_of_walls(client):
    keys = {"boundary": {"left": 1, "right": 0}, "outputs": ["flows"]}
    stacked = client.apply("divergence-2d", rough(3, 4), np.zeros((2, 3, 4)), **keys)
    for result, left in ((greenop.solve(rough(4), **keys), "0-"), (stacked, "1-")):
        flows = pickle.loads(pickle.dumps(result)).flows
        assert flows["left"] == flows.get("left") == flows[left]
        assert "left" in flows and "left" not in list(flows)
    assert stacked.flows["top"] == [0, 0]
    with pytest.raises(KeyError, match="0-, 0"):
        greenop.solve(rough(2, 2, 2), outputs=["flows"], **ACROSS).flows["left"]


def test_a_printed_result_names_its_walls(client):
    walls = {"left": 1.5, "top": {"value": [0, 1], "transfer": 2}}
    result = client.apply("divergence-2d", rough(2, 2), 0, boundary=walls)
    walls["left"] = 7
    assert "left at 1.5, top at given values with transfer 2, the others closed" in repr(result)
    assert "walls: periodic, by default" in repr(client.apply("schrodinger-1d", rough(3), 1))


def test_named_and_complex_parts_are_decoded_printed_and_drawn(tmp_path):
    reply = {"model": "plate", "method": "learned", "error_estimate": None, "warnings": []}
    reply |= {"iterations": 0, "expected_error": 0.00231}
    down = rough(2, 3, 4)
    result = greenop.Solution.from_json(reply | {"u": {"down": encode_array(down), "up": down}})
    result.u["up"] = 1j * down
    assert "expected under 2.4e-03" in repr(result)
    assert "u/up: 2 x 3 x 4 complex values" in repr(result)
    scene = Scene.copied({"stiffness": rough(3, 4), "load": 2.0}, {})
    shown = panels(with_scene(result, scene).plot(tmp_path / "u.png", source=1))
    expected = (rough(3, 4), down[1], 0 * down[1], down[1])
    for axes, values in zip(shown, expected, strict=True):
        assert np.array_equal(axes.images[0].get_array(), values)


def test_a_dollar_in_a_label_is_money_unless_it_marks_a_formula(tmp_path):
    labels = {"eta": r"$\eta$", "u": "from $5 to $10"}
    result = greenop.solve(rough(4), **ACROSS)
    figure = result.plot(tmp_path / "u.png", labels=labels, units=r"$\nosuch$")
    assert [axes.yaxis.label.get_parse_math() for axes in figure.axes] == [True, False]
    greenop.solve(rough(2, 2, 2), **ACROSS).plot(tmp_path / "u.png", labels={"u": "$_$"}, units="$")


def test_a_list_of_masked_arrays_is_refused():
    rows = [np.ma.masked_array([1.0, 2.0]), np.ma.masked_array([1.0, 9e36], [0, 1])]
    with pytest.raises(greenop.InvalidValue, match=r"eta\[1\]\[1\] is masked"):
        greenop.solve(rows, **ACROSS)
    with pytest.raises(greenop.InvalidValue, match=r"f\[1\]\[1\]\[1\] is masked"):
        greenop.solve(rough(2, 2), [rough(2, 2), rows], **ACROSS)
    with pytest.raises(greenop.InvalidValue, match=r"reaction.* is masked"):
        greenop.solve(rough(2, 2), reaction=tuple(rows), **ACROSS)
