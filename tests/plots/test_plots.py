import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose, assert_array_equal

import epgcontrol as epg
from tests import cases
from tests.references import stored

DAYS = cases.days(300)


def response(**params):
    return epg.simulate(cases.example(), DAYS, 0, cases.START, params)


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_the_four_panels_show_the_response():
    shown = response()
    plot = shown.plot()
    assert isinstance(plot, ct.ControlPlot)
    assert {axes.get_xlabel() for axes in plot.axes.flat} == {"Time (days)"}
    first_lines = [lines[0].get_ydata() for lines in plot.lines.flat]
    assert_array_equal(first_lines[:3], shown.outputs[["I", "spend", "x[0]"]])
    assert_allclose(
        first_lines[3][[0, 30]], [stored.V_AT_START[1], stored.V_ON_DAY_30[1]], rtol=1e-6
    )
    assert_allclose(plot.axes[0, 0].lines[1].get_ydata(), cases.I_STAR)


def test_responses_share_axes_and_draw_their_bounds():
    plot = response(kappa=0).plot(label="none")
    assert plot.axes[1, 1].texts
    bound = epg.peak_bound(cases.example(), cases.START, refine=True)
    unbounded = epg.spend_bound(cases.example(), cases.START)
    again = response().plot(ax=plot.axes, label="one", bounds=[bound, unbounded])
    assert len(plt.get_fignums()) == 1
    assert not plot.axes[1, 1].texts
    assert again.lines[0, 0][0].get_color() != plot.lines[0, 0][0].get_color()
    assert legend_of(plot.axes[0, 0]) == ["none", "one", "target", "bound, one"]
    assert plot.axes[0, 0].lines[-1].get_ydata()[0] == bound.value


def test_other_systems_get_python_controls_plot():
    plot = epg.simulate(ct.tf(1, [1, 1]), DAYS, 1).plot()
    assert plot.lines[0, 0][0].get_ydata()[-1] == pytest.approx(1)


def swept():
    grid = {"kappa": [1, 10, 100], "upsilon": [1, 2]}
    return epg.sweep(cases.example(), DAYS, cases.START, grid, trajectories="I")


def on_a_triangle():
    loop = cases.designed(cases.three_strategies(), epg.PBR(epg.Logit(1), 3), 0.2)[0]
    return epg.simulate(loop, DAYS, 0, {**cases.START, "x": [0, 0, 1]})


@pytest.mark.parametrize(
    "draw",
    [
        lambda ax: response().plot(ax=ax),
        lambda ax: epg.check_stability(cases.example()).plot(ax),
        lambda ax: epg.plot_phase_plane(cases.example(), response(), ax=ax),
        lambda ax: on_a_triangle().plot_triangle(ax),
        lambda ax: epg.budget_curve(cases.game(), epg.Logit(1), [0, 1]).plot(ax),
        lambda ax: epg.simulate_revisions(cases.example(), DAYS, cases.START, {9: {"mu": 2}}).plot(
            ax
        ),
        lambda ax: swept().plot_heatmap(ax=ax),
        lambda ax: swept().plot_bands(ax),
        lambda ax: epg.simulate_agents(cases.example(), [0, 5], cases.START, 999, 9).plot("I", ax),
    ],
)
def test_every_plot_honours_ax_and_changes_no_setting(draw):
    settings, (figure, ax) = dict(plt.rcParams), plt.subplots()
    plot = draw(ax)
    assert plot.axes[0, 0] is ax
    assert plt.get_fignums() == [figure.number]
    assert ax.has_data()
    figure.canvas.draw()
    assert dict(plt.rcParams) == settings


def test_the_heat_map_puts_each_run_in_its_cell():
    result = swept()
    plot = result.plot_heatmap("highest_spend")
    assert_array_equal(plot.lines[0, 0][0].get_array(), result["highest_spend"].reshape(3, 2).T)
    assert (plot.axes[0, 0].get_xscale(), plot.axes[0, 0].get_xlabel()) == ("log", "kappa")


def test_the_triangle_starts_at_its_top_and_needs_three_strategies():
    assert_allclose(
        on_a_triangle().plot_triangle().lines[0, 0][0].get_xydata()[0], [0.5, np.sqrt(0.75)]
    )
    with pytest.raises(epg.NotApplicableError, match="three strategies"):
        response().plot_triangle()


def test_python_controls_options():
    shown = response()
    assert shown.plot(plot_inputs=True, overlay_signals=True).axes.shape == (2, 1)
    assert shown.plot(plot_inputs=False, show_legend=False).axes[0, 0].get_legend() is None
    plot = shown.plot(legend_loc="lower left", rcParams={"lines.linewidth": 5})
    plot.figure.canvas.draw()
    corner = (
        plot.axes[0, 0]
        .get_legend()
        .get_window_extent()
        .transformed(plot.axes[0, 0].transAxes.inverted())
    )
    assert max(corner.x0, corner.y0) < 0.1
    assert plot.lines[0, 0][0].get_linewidth() == 5
    alone = epg.simulate(ct.nlsys(lambda t, x, u, p: -x, inputs=0, states=1), DAYS, 0, 1)
    assert alone.plot().axes.shape == alone.plot(plot_inputs=True).axes.shape == (1, 1)


def test_a_list_of_loops_shares_four_panels():
    plot = epg.simulate([cases.example(), cases.example(kappa=4)], DAYS, 0, cases.START).plot()
    assert len(plot.figure.axes) == 4
    assert legend_of(plot.axes[0, 0]) == ["loop 1", "loop 2", "target"]
    assert len(plot.lines[0, 0]) == 2


def test_a_heat_map_takes_a_title():
    plot = swept().plot_heatmap()
    plot.set_plot_title("Peaks")
    assert plot.figure.get_suptitle() == "Peaks"


def test_every_mark_shows_on_a_dark_background():
    with plt.style.context("dark_background"):
        ensemble = epg.simulate_agents(cases.example(), [0, 5], cases.START, 1000, 3)
        plots = [
            ensemble.plot(),
            epg.plot_phase_plane(cases.example(), [response()] * 7),
            response().plot(),
        ]
    lines = [line for plot in plots for axes in plot.axes.flat for line in axes.lines]
    assert min(max(to_rgb(line.get_color())) for line in lines) > 0.4
