"""The plugin, in the real OCRmyPDF with the real Tesseract."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pikepdf
import pypdfium2
import pytest
from PIL import Image, ImageDraw, ImageFont
from skimage import data

import multithresh as mt

pytestmark = [pytest.mark.full, pytest.mark.usefixtures("in_a_folder")]

DPI = 200
SIZE = (1000, 400)


def scan(*pages):
    """Write pages with a line of dark print and one of red, and a shadow across both."""
    sheets = []
    for dark, red in pages:
        sheet = Image.new("RGB", SIZE, (240, 240, 240))
        font = ImageFont.load_default(44)
        ImageDraw.Draw(sheet).text((60, 100), dark, (20, 20, 20), font)
        ImageDraw.Draw(sheet).text((60, 240), red, (240, 30, 30), font)
        light = np.linspace(0.45, 1, SIZE[0])[:, None]
        sheets.append(Image.fromarray(np.uint8(np.asarray(sheet) * light)))
    sheets[0].save("in.pdf", dpi=(DPI, DPI), quality=95, save_all=True, append_images=sheets[1:])


def ocr(*options):
    command = [sys.executable, "-m", "ocrmypdf", "--plugin", "multithresh.ocrmypdf", *options]
    return subprocess.run([*command, "in.pdf", "out.pdf"], capture_output=True, text=True)


def texts():
    with pypdfium2.PdfDocument("out.pdf") as document:
        return [" ".join(page.get_textpage().get_text_range().split()) for page in document]


def first_page():
    """Return its size in inches, and its image's size and bits."""
    with pikepdf.open("out.pdf") as document:
        page = document.pages[0]
        (image,) = map(pikepdf.PdfImage, page.get_images().values())
        return (
            [round(float(n) / 72, 2) for n in page.mediabox][2:],
            image.size,
            image.bits_per_component,
        )


def test_ocr_reads_the_mask_and_the_page_stays_as_it_was():
    scan(("five dozen liquor jugs", "paid in full"), ("a second page", ""))
    done = ocr("--jobs", "2")
    assert done.returncode == 0, done.stderr
    assert texts() == ["five dozen liquor jugs paid in full", "a second page"]
    assert first_page() == ([5, 2], SIZE, 8)
    with pypdfium2.PdfDocument("out.pdf") as document:  # the words lie over their print
        left, _, _, top = document[0].get_textpage().get_charbox(0)
    assert (left * DPI / 72, SIZE[1] - top * DPI / 72) == pytest.approx((60, 110), abs=20)


def test_a_recipe_decides_what_is_read_and_the_visible_page_may_change_too():
    scan(("five dozen liquor jugs", "paid in full"))
    mt.Recipe("sauvola", channel="red", window_size=51, min_size=9).save("no_red.json")
    done = ocr("--multithresh-recipe", "no_red.json", "--multithresh-page", "--force-ocr")
    assert done.returncode == 0, done.stderr
    assert texts() == ["five dozen liquor jugs"]
    assert first_page() == ([5, 2], SIZE, 1)
    with pypdfium2.PdfDocument("out.pdf") as document:
        assert 0.95 < (document[0].render().to_numpy() > 127).mean() < 0.999


@pytest.mark.parametrize("kind", ["dithered", "doubt"])
def test_a_page_whose_mask_is_in_doubt_is_left_as_it_is(kind):
    import img2pdf  # which comes with OCRmyPDF, and loses nothing

    if kind == "dithered":
        page = Image.new("RGB", SIZE, (230, 230, 230))
        ImageDraw.Draw(page).text(
            (60, 100), "liquor jugs", (20, 20, 20), ImageFont.load_default(44)
        )
        page = page.convert("P")
    else:
        page = Image.fromarray(data.moon())
    page.save("page.png", dpi=(DPI, DPI))
    Path("in.pdf").write_bytes(img2pdf.convert("page.png"))
    done = ocr("--multithresh-page", "--force-ocr")
    assert done.returncode == 0, done.stderr
    said = " ".join(done.stderr.split())
    assert kind in said
    assert "left as it is" in said
    assert first_page()[2] > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--multithresh-page"], "needs --deskew or --force-ocr"),
        (["--multithresh-recipe", "none.json"], "none.json"),
        (["--multithresh-recipe", "dapi.json"], "no channel 'DAPI'"),
        (["--multithresh-recipe", "volume.json"], "made for volumes"),
    ],
)
def test_a_wrong_call_is_refused_before_any_page(options, message):
    scan(("words", ""))
    mt.Recipe(channel_name="DAPI").save("dapi.json")
    mt.Recipe(volume=True).save("volume.json")
    done = ocr(*options)
    assert (done.returncode, message in " ".join(done.stderr.split())) == (1, True), done.stderr
