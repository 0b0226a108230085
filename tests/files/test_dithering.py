"""A dithered picture gets a note, and no other does."""

import numpy as np
import pytest
from PIL import Image
from skimage import data

from tests.command import load, run, save

pytestmark = pytest.mark.usefixtures("in_a_folder")

INK = np.zeros((300, 400), bool)
for top in range(20, 280, 40):
    for left in range(20, 380, 18):
        INK[top : top + 20, left : left + 6] = True


def page(paper):
    return Image.fromarray(np.uint8(np.where(INK[..., None], (40, 40, 40), paper)))


@pytest.mark.parametrize("name", ["a.png", "a.gif", "a.tif", "a.bmp"])
@pytest.mark.parametrize("paper", [(230, 230, 230), (245, 245, 245), (240, 228, 190)])
def test_a_dithered_page_gets_a_note_whose_advice_finds_the_print(name, paper):
    page(paper).convert("P").save(name)
    assert "looks dithered" in run("auto", name, "-o", "b.png").err
    run("auto", name, "-o", "b.png", "--smooth", 1)
    assert ((load("b.png") == 0) == INK).mean() > 0.99


def test_the_dots_still_show_once_the_palette_is_gone():
    page((230, 230, 230)).convert("P").convert("L").save("a.png")
    assert "looks dithered" in run("otsu", "a.png").err


def test_other_pictures_of_few_greys_get_none(rng):
    save("in/noise.png", np.uint8(rng.integers(0, 4, INK.shape) * 20))
    save("in/posterised.png", data.camera() // 32 * 32)
    Image.fromarray(data.camera()).convert("1").save("in/bilevel.png")
    Image.fromarray(data.astronaut()).quantize(64).save("in/palette.png")
    assert "dithered" not in run("otsu", "in").err
