import copy
import itertools

import numpy as np
import pandapower as pp
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.text import Text
from scipy.spatial import KDTree

import pp_tnep
from pp_tnep.report import plot_convergence, plot_grid, plot_loading, plot_voltages
from pp_tnep.report.comparison import Comparison
from pp_tnep.report.layout import automatic_layout
from tests.candidates.test_suggestion import place
from tests.tables import nets

pytestmark = pytest.mark.filterwarnings("ignore:Glyph")


def drawn(plot, expanded, size=(7, 5), **options):
    figure = Figure(size, layout="constrained")
    ax = figure.add_subplot()
    assert plot(expanded, ax, **options) is ax
    FigureCanvasAgg(figure).draw()
    return ax


@pytest.mark.parametrize("size", [(8, 6), (2.5, 2)])
def test_no_labels_overlap(size):
    expanded = pp_tnep.evaluate(pp_tnep.cases.ieee24(), None, dict.fromkeys(range(0, 41, 4), 1), losses=False)
    shown = [text for text in drawn(plot_grid, expanded, size, legend=False).texts if text.get_visible()]
    assert len(shown) == 24 + 11 if size == (8, 6) else len(shown) > 11
    boxes = [Text.get_window_extent(text) for text in shown]
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


def test_every_circuit_is_a_line_of_its_own(garver_plan):
    lines = [c for c in drawn(plot_grid, garver_plan).collections if isinstance(c, LineCollection)][1:]
    circuits = {
        (*segment.ravel(), *offset)
        for c in lines
        for segment, offset in zip(c.get_segments(), c.get_offsets(), strict=True)
    }
    assert len(circuits) == len(garver_plan.line) == 10


def test_coordinates_are_used_and_gaps_are_filled():
    net = place(nets.feeder(50), [[0, 0], [500, 300]])
    nets.line(net, 1, pp.create_bus(net, 230))
    dots = np.vstack([c.get_offsets() for c in drawn(plot_grid, pp_tnep.evaluate(net, None, {})).collections[-2:]])
    assert dots[:2].tolist() == [[0, 0], [500, 300]] and 0 < np.linalg.norm(dots[2] - dots[1]) < 50


def test_an_earlier_stage_lacks_later_circuits(staged_plan):
    badges = [text for text in drawn(plot_grid, staged_plan, stage=0).texts if text.get_text().startswith("#")]
    assert len(badges) == (staged_plan.res_tnep_built.stage == 0).sum() < len(staged_plan.res_tnep_built)


def test_the_layout_unfolds_a_large_mesh_and_keeps_islands_apart():
    node = np.arange(35 * 35).reshape(35, 35)
    edges = np.r_[np.c_[node[:-1].ravel(), node[1:].ravel()], np.c_[node[:, :-1].ravel(), node[:, 1:].ravel()]]
    xy = automatic_layout(node.size + 2, edges)
    assert KDTree(xy).query(xy, 2)[0][:, 1].min() > 0.3
    assert np.linalg.norm(xy[edges[:, 0]] - xy[edges[:, 1]], axis=1).max() < 2


def test_loading_before_is_the_power_flow_without_the_new_circuits():
    expanded = pp_tnep.evaluate(pp_tnep.cases.ieee24(), None, {9: 1, 10: 2, 22: 1}, losses=False)
    bare = copy.deepcopy(expanded)
    bare.line = bare.line[bare.line.tnep_stage.isna()]
    pp.rundcpp(bare, numba=False)
    ratings = expanded.res_tnep_flow.set_index(["element", "index"]).rating_mw
    expected = [*bare.res_line.p_from_mw.abs() / ratings["line"], *bare.res_trafo.p_hv_mw.abs() / ratings["trafo"]]
    before = drawn(plot_loading, expanded, most=99).lines[0].get_xdata()
    assert sorted(before) == pytest.approx(sorted(100 * value for value in expected if value >= 0), abs=1e-4)


def test_the_chart_and_the_table_agree_where_only_the_plan_joins_an_island(garver_plan):
    before = drawn(plot_loading, garver_plan, most=99).lines[0].get_xdata()
    assert sorted(before) == pytest.approx(sorted(Comparison(garver_plan).stages[0].loading["before"]))


def test_voltages_are_those_of_the_ac_check(staged_plan):
    states = pp_tnep.validate_ac(staged_plan).states.query("scenario == 0")
    lowest = [np.nanmin(line.get_ydata()) for line in drawn(plot_voltages, staged_plan).lines[:3]]
    assert lowest == pytest.approx(states.min_vm_pu.tolist())


def test_convergence_ends_at_the_result(garver_plan):
    assert [line.get_ydata()[-1] for line in drawn(plot_convergence, garver_plan).lines] == [110, 110]


@pytest.mark.parametrize("plot", [plot_grid, plot_loading, plot_voltages, plot_convergence])
def test_a_plot_needs_a_result(plot):
    with pytest.raises(pp_tnep.InputError, match="not a result"):
        plot(nets.feeder())
