import numpy as np
from numpy.testing import assert_array_equal

import kronprec as kp
from kronprec import plots


def test_images_share_the_first_ones_scale_and_show_a_volumes_middle():
    image = np.arange(12.0).reshape(3, 4)
    first, second = plots.images({"a": image, "b": np.stack([image, image / 2, image])}).axes
    assert (first.get_title(), first.get_xlabel()) == ("a", "column")
    assert first.images[0].get_array().max() == 1
    assert abs(second.images[0].get_array().max() - 0.5) < 0.01


def test_axes_may_be_an_array_as_matplotlib_makes_them():
    figure, axes = plots.panels(2)
    assert plots.images({"a": np.eye(3), "b": np.eye(3)}, axes=np.array(axes)) is figure
    problem = kp.gallery.problem(kp.gallery.gaussian(1.0), (12, 14))
    figure, axes = plots.panels(2)
    assert plots.damp_curve(kp.damp_curve(problem.K, problem.b), axes=np.array(axes)) is figure


def test_curves_leave_gaps_for_void_values():
    (ax,) = plots.curves({"bound": ([1, 2, 3], [1.0, np.inf, 0.0])}, xlabel="k", ylabel="error").axes
    assert_array_equal(ax.lines[0].get_ydata(), [1, np.nan, np.nan])


def test_convergence_draws_each_iteration():
    problem = kp.gallery.problem("moffat", (20, 24))
    result = kp.pcgls(problem.K, problem.b, damp=0.1)
    (ax,) = plots.convergence({"none": result}).axes
    assert_array_equal(ax.lines[0].get_ydata(), result.normal_residuals[1:])


def test_bars_stack_and_heat_maps_write_their_values():
    (bars,) = plots.bars({"set-up": [1, 2], "solve": [3, 5]}, ["a", "b"], xlabel="seconds").axes
    (grid,) = plots.heat_map([[0.9, 12.3, np.nan]], ["a"], ["x", "y", "z"], title="ratios").axes
    assert [text.get_text() for text in bars.texts] == ["4", "7"]
    assert [text.get_text() for text in grid.texts] == ["0.90", "12", ""]
