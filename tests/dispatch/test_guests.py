"""Calls from inside PyTorch's compiler and loaders, and arrays whose dimensions have names."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage import data

import multithresh as mt
from tests.command import python

pytestmark = pytest.mark.full

SQUARE = data.coins()[:96, :96]
LEFT = np.indices(SQUARE.shape)[1] < 40


@pytest.fixture
def named():
    import xarray

    return lambda array, dims: xarray.DataArray(array, dims=list(dims))


def test_a_second_array_is_matched_by_names(named):
    image = named(SQUARE, "yx")
    left = named(LEFT, "yx")
    expected = mt.threshold_otsu(SQUARE, mask=LEFT)
    assert expected != mt.threshold_otsu(SQUARE, mask=LEFT.T)
    assert mt.threshold_otsu(image, mask=left.T) == expected
    assert mt.threshold_otsu(image.T, mask=named(LEFT[0], "x")) == expected
    assert mt.score(left, left.T).dice == 1
    assert mt.measure(left, image.T)["intensity_mean"] == pytest.approx(SQUARE[LEFT].mean())
    assert_array_equal(mt.apply_hysteresis_threshold(image, image.T - 1.0, -1), True)


def test_other_names_go_by_position_unless_they_contradict_it(named):
    image = named(SQUARE, "yx")
    expected = mt.threshold_otsu(SQUARE, mask=LEFT)
    assert mt.threshold_otsu(image, mask=named(LEFT, "ab")) == expected
    assert mt.threshold_otsu(image, mask=named(LEFT, "ax")) == expected
    with pytest.raises(ValueError, match=r"mask has the dimensions \('x', 'a'\)"):
        mt.threshold_otsu(image, mask=named(LEFT, "xa"))


def test_an_axis_goes_by_its_name(named):
    stack = np.stack([SQUARE, SQUARE // 2], axis=1)
    found = mt.threshold_otsu(named(stack, "ytx"), batch_axis="t", mask=named(LEFT.T, "xy"))
    assert found.tolist() == [mt.threshold_otsu(stack[:, k], mask=LEFT) for k in range(2)]
    with pytest.raises(ValueError, match=r"batch_axis must be one of .*'t'.* got 'z'"):
        mt.binarize(named(stack, "ytx"), batch_axis="z")


def test_a_recipes_mask_has_no_channel(named):
    rgb = data.astronaut()[:96, :96]
    recipe = mt.Recipe("otsu", channel="green")
    assert_array_equal(recipe(named(rgb, "yxc"), mask=named(LEFT.T, "xy")), recipe(rgb, mask=LEFT))


def test_examples_are_matched_in_pairs(named):
    truth = mt.binarize(SQUARE, "otsu")
    recipe = mt.learn([named(SQUARE, "yx")] * 2, [named(truth.T, "xy")] * 2)
    assert mt.score(recipe(SQUARE), truth).dice > 0.95


def test_calls_inside_torch_compile_and_a_loader():
    code = """
        import os, torch, warnings, multithresh as mt
        from skimage import data
        warnings.simplefilter("ignore")
        image = torch.from_numpy(data.coins()[:96, :96].copy())

        def step(x):
            parts = mt.binarize(x, "sauvola"), mt.Recipe("auto")(x / 255), mt.smooth(x, 1)
            return sum(parts, mt.decompose(x, 2).plane(1) * 1) + mt.histogram(x).counts[0]

        compiled = torch.compile(step, backend="eager")(image)  # before any name has been loaded
        print(torch.equal(compiled, step(image)))

        os.sched_getaffinity = lambda _: range(8)
        ask = lambda _: mt.get_num_threads()
        loader = torch.utils.data.DataLoader(
            [0], num_workers=1, collate_fn=ask, multiprocessing_context="fork"
        )
        print(*loader, mt.get_num_threads() > 1)
    """
    assert python(code).split() == ["True", "1", "True"]
