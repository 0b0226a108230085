import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy import ndimage
from skimage import data

import multithresh as mt
from multithresh import plot
from tests import reference

COINS = data.coins()[::3, ::3]


def test_kohlers_figure_shows_the_score_that_decided():
    lines = {line.get_label(): line for line in plot.kohler(COINS).axes[1].lines}
    score = lines["score: small classes marked down"].get_ydata()
    np.testing.assert_allclose(score[:-1], reference.kohler_scores(COINS)[1])
    assert not any("support" in label for label in lines)

    discs = ndimage.gaussian_filter(350.0 * (np.hypot(*(np.indices((400, 400)) % 50 - 25)) < 11), 1)
    rimmed = np.pad(np.random.default_rng(0).poisson(discs + 300), 1)
    (support,) = (
        line for line in plot.kohler(rimmed).axes[1].lines if "support" in line.get_label()
    )
    assert support.get_xdata()[support.get_ydata().argmax()] == mt.threshold_kohler(rimmed)


@pytest.mark.parametrize("method", ["li", "sauvola"])
def test_the_figure_of_any_method_ends_with_its_mask(method):
    (shown,) = plot.method(COINS, method).axes[2].images
    np.testing.assert_array_equal(shown.get_array(), mt.binarize(COINS, method))


def test_the_sheet_has_every_method_even_one_that_refuses():
    image = COINS.astype(np.int16) - 99
    panels = {
        axes.get_title().split(" ")[0]: axes for axes in plot.try_all(image, objects="dark").axes
    }
    assert set(mt.available_methods()) <= panels.keys()
    np.testing.assert_array_equal(panels["yen"].images[0].get_array(), mt.binarize(image, "yen"))
    assert "needs black at 0" in panels["sauvola"].texts[0].get_text()


def test_figures_say_what_auto_chose():
    assert plot.method(data.coins(), "auto").axes[2].get_title().startswith("mask: bright objects")
    first = plot.try_all(data.page()[:60, :120]).axes[1]
    assert first.get_title() == "auto  dark objects, scale 1"


@pytest.mark.parametrize(
    ("dtype", "ink", "paper"),
    [("u1", 40, 230), ("i1", -100, 100), ("u2", 9000, 60000), ("f2", 1000, 60000), ("f4", 0, 1)],
)
def test_the_histogram_is_drawn_where_its_pixels_are(dtype, ink, paper):
    noise = np.random.default_rng(0).uniform(-0.04, 0.04, (40, 50))
    image = (ink + (paper - ink) * ((np.arange(50) > 9) + noise)).astype(dtype)
    figure = plot.otsu(image)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = np.asarray(canvas.buffer_rgba())[::-1].astype(int)
    axes = figure.axes[1]
    is_blue = picture[..., 2] - picture[..., 0] > 60

    def height_at(share):
        """Return that of the tallest bar a share of the way from the ink to the paper."""
        x = int(axes.transData.transform((ink + share * (paper - ink), 0))[0])
        return is_blue[:, x - 6 : x + 7].sum(axis=0).max() / axes.get_window_extent().height

    assert height_at(1) > 0.6
    assert 0.1 < height_at(0) < 0.5
    assert max(map(height_at, (0.25, 0.5, 0.75))) < 0.02
