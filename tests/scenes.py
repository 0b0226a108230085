"""Pages and fields whose true masks are known."""

import io

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

LINE = "Sphinx of black quartz, judge my vow; then pack the box with five dozen jugs"


def lines(tops, size=32, shape=(400, 600), left=70):
    """Return which pixels some lines of print cover."""
    sheet = Image.new("1", shape[::-1])
    font = ImageFont.load_default(size)
    for k, top in enumerate(tops):
        ImageDraw.Draw(sheet).text((left, top), LINE[7 * k % 30 :], 1, font, stroke_width=1)
    covered = np.array(sheet)
    covered[:, -left:] = False
    return covered


def scanned(ideal, noise=2):
    grain = np.random.default_rng(1).normal(0, noise, ideal.shape)
    return np.uint8(np.rint(ndimage.gaussian_filter(1.0 * ideal, 0.7) + grain).clip(0, 255))


def as_jpeg(image, quality):
    Image.fromarray(image).save(file := io.BytesIO(), "JPEG", quality=quality)
    return np.asarray(Image.open(file))


def field(radius, shape=(300, 300)):
    """Return speckled nuclei on a sloping ground in 16 bits, and where they are."""
    rng = np.random.default_rng(2)
    axes = np.indices(shape, sparse=True)
    pitch = round(3.3 * radius)
    truth = sum((axis % pitch - pitch / 2) ** 2 for axis in axes) < radius**2
    speckle = ndimage.gaussian_filter(rng.normal(size=shape), radius / 12)
    light = ndimage.gaussian_filter(truth * (500 + 70 * speckle / speckle.std()), radius / 12)
    return np.uint16(rng.poisson(light + 200 + axes[-1] / 3)), truth


def texture(shape, grain, seed=3):
    """Return smooth noise with a deviation of 1."""
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), grain)
    return noise / noise.std()


def discs(shape, count, radius):
    """Return which pixels some scattered discs cover."""
    centres = np.zeros(shape, bool)
    centres[tuple(np.random.default_rng(4).integers(0, shape, (count, len(shape))).T)] = True
    return ndimage.distance_transform_edt(~centres) < radius


def dice(found, truth):
    return 2 * (found & truth).sum() / (found.sum() + truth.sum())


def far_from(mask):
    return ~ndimage.binary_dilation(mask, iterations=3)
