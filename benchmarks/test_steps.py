"""The speed of the steps around a threshold."""

from functools import partial

import cv2
import numpy as np
import pytest
from scipy import ndimage
from skimage import color, data, feature, morphology, segmentation

import multithresh as mt

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("step", ["clean", "label", "measure"])
def test_the_ink_of_a_page(race, image, step):
    ink = mt.binarize(image("page"), "auto", invert=True)
    as_bytes = ink.view(np.uint8)
    options, name, rival, goal = {
        "clean": (
            {"min_size": 16},
            "scikit-image's `remove_small_objects`",
            partial(morphology.remove_small_objects, ink, max_size=15, connectivity=2),
            15,
        ),
        "label": (
            {},
            "OpenCV's `connectedComponents`",
            partial(cv2.connectedComponents, as_bytes),
            1,
        ),
        "measure": (
            {},
            "OpenCV's `connectedComponentsWithStats`",
            partial(cv2.connectedComponentsWithStats, as_bytes),
            4,
        ),
    }[step]
    call = partial(getattr(mt, step), ink, **options)
    race("calls", f"`{step}`, the page's ink", call, {name: (rival, goal)}, 9)


def test_smoothing(race, image):
    x = image("page")
    rivals = {"OpenCV's `GaussianBlur`": (partial(cv2.GaussianBlur, x, (17, 17), 2), 1)}
    race("calls", "`smooth`, the page, σ = 2", partial(mt.smooth, x, 2), rivals, 15)


@pytest.fixture(scope="module")
def nuclei(field):
    return np.tile(field, (4, 3))[:2048, :2048].copy()


def test_smoothing_deep_pixels(race, nuclei):
    rivals = {"OpenCV's `GaussianBlur`": (partial(cv2.GaussianBlur, nuclei, (17, 17), 2), 0.8)}
    race("calls", "`smooth`, 2048² uint16, σ = 2", partial(mt.smooth, nuclei, 2), rivals, 15)


def test_measuring_intensities(race, nuclei):
    mask = mt.Recipe(objects="bright", fill_holes=True)(nuclei)
    rivals = {"itself without them": (partial(mt.measure, mask), 0.5)}
    call = partial(mt.measure, mask, nuclei)
    race("calls", "`measure` with intensities, 2048² of nuclei", call, rivals)


@pytest.mark.parametrize("channel", ["dab", "lab_a", "saturation"])
def test_a_channel_of_a_section(race, channel):
    x = np.tile(data.immunohistochemistry(), (4, 4, 1))
    rivals = {
        "dab": {"scikit-image's `rgb2hed`": (partial(color.rgb2hed, x), 25)},
        "lab_a": {"OpenCV's `cvtColor`": (partial(cv2.cvtColor, x, cv2.COLOR_RGB2Lab), 0.8)},
        "saturation": {"OpenCV's `cvtColor`": (partial(cv2.cvtColor, x, cv2.COLOR_RGB2HSV), 0.8)},
    }[channel]
    race("calls", f"`grey`, `{channel}` of 2048² RGB", partial(mt.grey, x, channel), rivals, 7)


def test_luma(race, image):
    x = np.dstack([image("page"), image("photo"), image("page")])
    rivals = {"OpenCV's `cvtColor`": (partial(cv2.cvtColor, x, cv2.COLOR_RGB2GRAY), 0.7)}
    race("calls", "`grey`, 18 megapixels of RGB", partial(mt.grey, x), rivals)


@pytest.mark.parametrize("kind", ["noise", "a checkerboard", "a spiral"])
def test_the_worst_masks_take_linear_time(race, kind):
    def mask(side):
        y, x = np.indices((side, side)) - side // 2
        if kind == "a spiral":
            return (np.hypot(y, x) + np.arctan2(y, x) * 2 / np.pi) % 4 < 2
        return (
            np.random.default_rng(0).random(y.shape) < 0.5 if kind == "noise" else (y + x) % 2 == 0
        )

    small, large = (partial(mt.label, mask(side), connectivity=1) for side in (2048, 4096))
    rivals = {"itself four times on 2048²": (lambda: [small() for _ in range(4)], 0.6)}
    race("calls", f"`label`, 4096² of {kind}", large, rivals, 4)


def test_splitting_a_field_of_nuclei(race, field):
    nuclei = mt.Recipe(objects="bright", fill_holes=True)(field)

    def watershed():
        depth = ndimage.distance_transform_edt(nuclei)
        peaks = feature.peak_local_max(depth, min_distance=10, exclude_border=False)
        markers = np.zeros(nuclei.shape, np.int32)
        markers[*peaks.T] = np.arange(1, len(peaks) + 1)
        return segmentation.watershed(-depth, markers, mask=nuclei)

    rivals = {"scikit-image's depth, peaks and `watershed`": (watershed, 10)}
    race("calls", "`split`, a field of nuclei", partial(mt.split, nuclei), rivals)


@pytest.mark.parametrize("kind", ["noise", "one tangle"])
def test_splitting_takes_linear_time(race, kind):
    def mask(side):
        noise = np.random.default_rng(0).normal(size=(side, side))
        return noise > 0 if kind == "noise" else ndimage.gaussian_filter(noise, 4) > -0.03

    small, large = (partial(mt.split, mask(side)) for side in (1024, 2048))
    rivals = {"itself four times on 1024²": (lambda: [small() for _ in range(4)], 0.6)}
    race("calls", f"`split`, 2048² of {kind}", large, rivals, 3)
