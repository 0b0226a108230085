"""Methods that a user registers: on every backend, by every way in, and when they are wrong."""

import inspect
import json
import math
import traceback
from typing import Literal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data, filters

import multithresh as mt
from multithresh._cli.parser import _TOOLS
from multithresh._methods import catalogue
from multithresh._methods.classic.percentile import percentile
from multithresh._methods.window.local_midrange import local_midrange
from multithresh._methods.window.niblack import niblack
from multithresh.backends import _registry
from tests.command import python, run, save

COINS = data.coins()[::2, ::2]
PAGE = data.page()[:60, :90]


def between_classes(table):
    """Otsu's criterion."""
    xp = table.xp
    below = xp.cumulative_sum(table.counts, axis=-1)
    sums = xp.cumulative_sum(table.counts * table.values, axis=-1)
    above = below[..., -1:] - below
    return below * above * ((sums[..., -1:] - sums) / above - sums / below) ** 2


def above_the_mean(table, *, factor=1.5):
    """Take a multiple of the mean, such as 150% of it."""
    xp = table.xp
    return factor * xp.sum(table.counts * table.values, axis=-1) / xp.sum(table.counts, axis=-1)


def sauvola(window, *, k=0.2):
    return window.mean * (1 + k * (window.std / 127.5 - 1))


def of_everything(window, *, k=0.1):
    xp = window.xp
    spread = xp.where(~(window.value > window.median), window.max - window.min, -window.std)
    return window.mean - k * spread + xp.exp(-xp.abs(window.value) / 50)


def untraceable(window, *, k=0.1):
    return window.xp.astype(of_everything(window, k=k), window.mean.dtype)


def expected_of_everything(image, size, k):
    x = image.astype(float)

    def over(function):
        return ndimage.generic_filter(x, function, size, mode="mirror")

    spread = np.where(x <= over(np.median), over(np.ptp), -over(np.std))
    return over(np.mean) - k * spread + np.exp(-np.abs(x) / 50)


def register(function, reads, **more):
    mt.register_method("own", reads=reads, **more)(function)


@pytest.mark.parametrize("image", [COINS, COINS.astype("i2") * 5 - 300, COINS / np.float32(255)])
def test_a_score_gives_otsus_split(on, image):
    register(between_classes, "histogram")
    assert_array_equal(on.binarize(image, "own"), filters.threshold_otsu(COINS) < COINS)


@pytest.mark.parametrize("connectivity", [1, 2])
def test_the_contrast_gives_the_published_rule(on, connectivity):
    register(lambda table: table.contrast, "pairs")
    curve = mt.kohler_curve(COINS, connectivity=connectivity)
    found = on.threshold(COINS, "own", connectivity=connectivity)
    assert found == curve.levels[curve.contrast.argmax()]


def test_a_table_of_pairs_is_in_the_images_units():
    seen = []
    register(lambda table: seen.append(table) or table.contrast, "pairs")
    mt.threshold(np.array([[1000, 1400]] * 2, "u2"), "own")
    (table,) = seen
    assert table.values[0, [0, -1]].tolist() == [1000, 1400]
    assert (table.contrast.max(), table.boundary.max(), table.counts.sum()) == (200, 2, 4)


@pytest.mark.parametrize("factor", [1.2, 9])
def test_a_threshold_goes_down_to_its_level_in_each_masked_frame(on, factor):
    register(above_the_mean, "histogram")
    stack = np.stack([COINS, COINS // 2])
    region = np.indices(COINS.shape)[1] < 100
    found = on.binarize(stack, "own", factor=factor, mask=region, batch_axis=0)
    for own, frame in zip(found, stack, strict=True):
        assert_array_equal(own[region], frame[region] > factor * frame[region].mean())


def test_the_ends_of_a_row_are_its_own_in_any_batch(on):
    register(lambda table: (table.values[:, 0] + table.values[:, -1]) / 2, "histogram")
    stack = np.array([[10, 11, 30], [100, 150, 201]], "u1")
    assert on.threshold(stack, "own", batch_axis=0).tolist() == [20, 150]


@settings(max_examples=40)
@given(
    hnp.arrays("i1", st.integers(2, 30)),
    st.lists(st.sampled_from([0, 1, math.nan]), min_size=256, max_size=256),
)
def test_the_lowest_best_level_that_splits_wins(image, scores):
    score_of = np.array(scores, float)
    register(lambda table: score_of[table.values.astype(int) + 128], "histogram")
    candidates = [t for t in range(image.min(), image.max()) if not math.isnan(scores[t + 128])]
    if candidates:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("warnings.warn", lambda *_, **__: None)  # of outliers
            found = mt.threshold(image, "own")
        assert found == max(candidates, key=lambda t: scores[t + 128])


@pytest.mark.parametrize("part", [np.s_[:], np.s_[:, 0]])
def test_otsu_stands_in_where_a_method_gives_nan(part):
    register(lambda table: table.counts[part] * math.nan, "histogram")
    with pytest.warns(UserWarning, match="own"):
        assert mt.threshold(COINS, "own") == filters.threshold_otsu(COINS)


def test_a_formula_of_mean_and_deviation_is_sauvolas(on):
    register(sauvola, "window")
    expected = filters.threshold_sauvola(PAGE, 25)
    assert_allclose(on.threshold(PAGE, "own", window_size=25), expected, rtol=1e-5)


@pytest.mark.parametrize("function", [of_everything, untraceable])
@pytest.mark.parametrize("dtype", ["u1", "i2"])
def test_every_statistic_is_scipys(on, function, dtype):
    register(function, "window")
    image = (PAGE[:20, :30] * np.array(1 if dtype == "u1" else -7, dtype)).astype(dtype)
    found = on.threshold(image, "own", window_size=(3, 5), k=0.3)
    assert_allclose(found, expected_of_everything(image, (3, 5), 0.3), rtol=1e-4, atol=0.05)
    assert_array_equal(on.binarize(image, "own", window_size=(3, 5), k=0.3), image > found)


@pytest.mark.parametrize("pick", ["minimum", "maximum"])
@pytest.mark.parametrize("nan_is_first", [True, False])
def test_the_extremes_of_two_numbers_pass_a_nan_on(on, pick, nan_is_first):
    def formula(window):
        root = window.xp.sqrt(window.value - 100)
        operands = (root, window.value / 20) if nan_is_first else (window.value / 20, root)
        return getattr(window.xp, pick)(*operands)

    register(formula, "window")
    with np.errstate(invalid="ignore"):
        expected = getattr(np, pick)(np.sqrt(PAGE - 100.0), PAGE / 20)
    assert np.isnan(expected).any()
    assert_allclose(on.threshold(PAGE, "own", window_size=3), expected, rtol=1e-6)


def test_a_median_of_floats_is_within_a_level():
    register(lambda window: window.median, "window")
    image = np.random.default_rng(0).normal(5, 1, (30, 30))
    expected = ndimage.median_filter(image, 5, mode="mirror")
    assert_allclose(mt.threshold(image, "own", window_size=5), expected, atol=np.ptp(image) / 2**15)


@pytest.mark.parametrize("function", [sauvola, of_everything, untraceable])
def test_masked_pixels_are_left_out_and_an_empty_window_has_no_foreground(on, function):
    register(function, "window")
    region = np.indices(PAGE.shape)[1] < 40
    found = on.threshold(PAGE, "own", window_size=5, mask=region)
    other = on.threshold(np.where(region, PAGE, 7), "own", window_size=5, mask=region)
    assert_allclose(found[region], other[region], rtol=1e-5)
    assert np.isfinite(found[:, :42]).all()
    assert np.isposinf(found[:, 42:]).all()


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (sauvola, ["window_formula"]),
        (lambda w: w.xp.multiply(np.float64(2), w.mean) - w.std, ["window_formula"]),
        (lambda w: w.max**0.5, ["window_extreme", "evaluate"]),
        (lambda w: w.mean * w.mean, ["window_formula", "evaluate"]),
        (lambda w: np.sqrt(w.max), ["window_extreme"]),
    ],
)
def test_only_what_is_read_is_computed_and_it_is_fused(function, expected, monkeypatch):
    kernels = _registry.load("numba").kernels
    calls = []
    for name in ("window_formula", "window_extreme", "window_level", "evaluate"):

        def spy(*arguments, name=name, kernel=getattr(kernels, name)):  # noqa: B008
            calls.append(name)
            return kernel(*arguments)

        monkeypatch.setattr(kernels, name, spy)
    register(function, "window")
    mt.binarize(PAGE, "own", backend="numba")
    assert calls == expected


def test_a_function_cannot_change_the_image():
    def careless(window):
        value = np.asarray(window.value, float)
        value -= 1
        return value

    register(careless, "window")
    image = PAGE.astype(float)
    assert mt.binarize(image, "own").all()
    assert_array_equal(image, PAGE)


@pytest.mark.parametrize(
    ("function", "reads"),
    [(percentile, "histogram"), (niblack, "window"), (local_midrange, "window")],
)
def test_three_of_our_own_are_written_as_a_users_are(function, reads):
    assert "._" not in inspect.getsource(function)
    register(function, reads)
    assert_array_equal(mt.threshold(COINS, "own"), mt.threshold(COINS, function.__name__))


def test_the_values_of_a_histogram_are_its_bins_centres():
    register(above_the_mean, "histogram")
    centres = 10.5 + np.arange(8)
    assert mt.threshold(hist=(np.ones(8), centres), method="own", factor=1.2) == 16.5


@pytest.mark.parametrize("deep", [PAGE * np.uint16(257), PAGE / 255])
def test_the_tiles_of_a_deep_copy_are_split_alike(deep):
    register(between_classes, "histogram")
    found = mt.binarize(deep, "chow_kaneko", grid=3, tile_method="own")
    assert np.mean(found != mt.binarize(PAGE, "chow_kaneko", grid=3)) < 1e-3


def test_it_serves_tiles_pools_and_try_all():
    register(between_classes, "histogram")
    mt.register_method("diagonal", reads="pairs")(lambda table, *, connectivity=2: table.boundary)
    assert_array_equal(
        mt.binarize(PAGE, "chow_kaneko", grid=3, tile_method="own"),
        mt.binarize(PAGE, "chow_kaneko", grid=3),
    )
    assert mt.threshold(hist=mt.histogram(COINS), method="own") == filters.threshold_otsu(COINS)
    found = mt.try_all(COINS)
    assert list(found) == mt.available_methods("global")
    curve = mt.kohler_curve(COINS, connectivity=2)
    assert found["diagonal"] == curve.levels[curve.boundary.argmax()]


@pytest.mark.usefixtures("in_a_folder")
def test_an_option_called_factor_is_the_methods_in_recipes_and_commands():
    register(above_the_mean, "histogram")
    save("a.png", COINS)
    (row,) = run("own", "a.png", "--factor", 1.2, "--json", "--save-recipe", "r.json").records
    assert row["thresholds"] == [int(1.2 * COINS.mean())]
    recipe = mt.load_recipe("r.json")
    assert recipe == mt.Recipe("own", factor=1.2)
    assert_array_equal(recipe(COINS), 1.2 * COINS.mean() < COINS)
    assert_array_equal(mt.Recipe("own")(COINS), 1.5 * COINS.mean() < COINS)
    assert recipe.replace(method="otsu") == mt.Recipe("otsu")
    assert "150% of it" in run("own", "--help").out

    del catalogue._entries["own"]
    with pytest.raises(ValueError, match="got 'own'"):
        mt.load_recipe("r.json")


@pytest.mark.usefixtures("in_a_folder")
def test_every_kind_of_option_is_a_flag_and_is_checked():
    seen = []

    def function(table, *, level: int = 3, soft=True, mode: Literal["a", "b"] = "a", share=0.5):
        """Go some levels up.

        Parameters
        ----------
        level : int
            How far, in levels.
        """
        seen.append((level, soft, mode, share))
        return table.values[:, 100]

    register(function, "histogram", limits={"share": (0, 1)})
    save("a.png", COINS)
    run("own", "a.png", "--method-level", 5, "--no-soft", "--mode", "b", "--plot", "a.svg")
    assert set(seen) == {(5, False, "b", 0.5)}
    assert "how far, in levels (default 3)" in run("own", "--help").out
    for wrong in ({"level": 2.5}, {"mode": "c"}, {"share": 2}, {"share": "x"}, {"other": 1}):
        with pytest.raises((TypeError, ValueError), match=next(iter(wrong))):
            mt.Recipe("own", **wrong)


@pytest.mark.parametrize(
    ("name", "reads", "function", "message"),
    [
        ("otsu", "histogram", between_classes, "multithresh's own"),
        ("bench", "histogram", between_classes, "multithresh's own"),
        ("My-Method", "histogram", between_classes, "lower-case"),
        ("own", "pixels", between_classes, "'histogram', 'pairs', 'window'"),
        ("own", "window", lambda: 0, "first argument"),
        ("own", "window", lambda window, *, k: 0, "'k' .* needs a default"),
        ("own", "window", lambda window, *, mask=None: 0, "cannot have an option 'mask'"),
    ],
)
def test_a_wrong_registration_is_refused(name, reads, function, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mt.register_method(name, reads=reads)(function)
    assert "own" not in mt.available_methods()


def test_no_method_can_take_the_name_of_a_tool():
    assert set(_TOOLS) <= catalogue.RESERVED


def test_a_name_can_be_registered_again():
    register(between_classes, "histogram")
    assert mt.register_method("own", reads="window")(sauvola) is sauvola
    assert "own" in mt.available_methods("local")
    assert "own" not in mt.available_methods("global")


@pytest.mark.parametrize(
    ("reads", "function", "message"),
    [
        ("histogram", lambda table: table.counts[:, :3], r"\(rows, levels\) .* \(rows,\)"),
        ("histogram", lambda table: 100, r"\(rows, levels\) .* returned int"),
        ("window", lambda window: window.mean[..., :3], "each pixel, in the shape"),
        ("window", lambda window: window.xp.mean(window.value), "elementwise .* calls mean"),
        ("window", lambda window: np.median(window.value), "elementwise .* calls median"),
        ("window", lambda window: window.value > 3, "returned a mask"),
    ],
)
def test_a_result_of_the_wrong_shape_is_refused(reads, function, message):
    register(function, reads)
    with pytest.raises((TypeError, ValueError), match=f"'own' must .*{message}"):
        mt.threshold(PAGE, "own")


@pytest.mark.usefixtures("in_a_folder")
@pytest.mark.parametrize("reads", ["histogram", "window"])
def test_an_error_keeps_its_traceback_and_names_the_method(reads):
    def faulty(_):
        return 1 // 0

    register(faulty, reads)
    with pytest.raises(ZeroDivisionError, match="the method 'own'") as caught:
        mt.binarize(PAGE, "own")
    assert traceback.extract_tb(caught.tb)[-1].name == "faulty"
    save("a.png", PAGE)
    assert "the method 'own'" in run("own", "a.png", "-o", "b.png", expect=1).err


PACKAGE = """
import multithresh as mt
@mt.register_method("times_the_mean", reads="histogram")
def times_the_mean(table, *, gain=1.5):
    xp = table.xp
    return gain * xp.sum(table.counts * table.values, axis=-1) / xp.sum(table.counts, axis=-1)
"""


def test_a_package_is_asked_only_for_an_unknown_name_and_a_broken_one_spoils_nothing(tmp_path):
    (about := tmp_path / "mine-1.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[multithresh.methods]\nbroken = absent\nmine = mine\n")
    (tmp_path / "mine.py").write_text(PACKAGE)
    save(path := tmp_path / "a.png", COINS)
    code = f"""
        import sys; sys.path.append({str(tmp_path)!r}); sys.stderr = sys.stdout
        from multithresh._cli import main
        main(["chow-kaneko", {str(path)!r}, "-o", {str(tmp_path / "b.png")!r}])
        assert "mine" not in sys.modules
        main(["times-the-mean", {str(path)!r}, "--gain", "1.25", "--json"])
    """
    *_, note, row = python(code).splitlines()
    assert "'broken' (absent) failed to load" in note
    assert json.loads(row)["thresholds"] == [int(1.25 * COINS.mean())]


@pytest.mark.full
def test_the_function_travels_to_a_cluster():
    code = """
        import dask.array as da, numpy as np, multithresh as mt
        from distributed import Client
        from skimage import data
        image = data.page()
        mt.register_method("fused", reads="window")(lambda w: w.mean - 0.1 * (w.max - w.min))
        mt.register_method("plain", reads="window")(lambda w: np.sqrt(w.max * w.min))
        mt.register_method("peak", reads="pairs")(lambda table: table.contrast)
        with Client(n_workers=1, threads_per_worker=1, dashboard_address=None):
            for name in ("fused", "plain", "peak"):
                lazy = mt.binarize(da.from_array(image, 100), name)
                print((lazy.compute() == mt.binarize(image, name)).all(), end=" ")
    """
    assert python(code).split() == ["True"] * 3


@pytest.mark.full
def test_jax_can_compile_a_call_of_it():
    import jax

    register(above_the_mean, "histogram")
    with jax.enable_x64(True):
        found = jax.jit(lambda image: mt.binarize(image, "own"))(jax.numpy.asarray(COINS))
    assert_array_equal(found, 1.5 * COINS.mean() < COINS)
