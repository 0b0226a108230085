"""Which pages are scans, and what a page keeps. What it should look like is what pdfium draws."""

import io
import os
import subprocess
import sys
import zlib
from itertools import pairwise
from pathlib import Path

import imagecodecs
import numpy as np
import pikepdf
import pypdfium2
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from pikepdf import Dictionary, Name
from PIL import Image

from multithresh._files.formats.pdf_document import is_cut_jbig2
from multithresh._files.formats.pillow import group_4
from tests.command import load, not_on_windows, run, save
from tests.files.test_pdf import BITS, DEEP, FULL, MASK, PAGE, add_page, drawn, image, read, write

pytestmark = pytest.mark.usefixtures("in_a_folder")

WORD = "BT /F 7 Tf 200 3 Td (PAID) Tj ET"


def flat(pdf, value, **entries):
    return image(pdf, zlib.compress(bytes([value]) * PAGE.size), **entries)


def streams_in(name):
    with pikepdf.open(name) as pdf:
        streams = (one for one in pdf.objects if isinstance(one, pikepdf.Stream))
        return [one.read_raw_bytes() for one in streams if one.get("/Subtype") == "/Image"]


@pytest.mark.parametrize("way", ["alpha", "blend", "clip", "hidden layer", "box of a form"])
def test_text_that_shows_through_or_beside_an_image_is_kept(way):
    with pikepdf.new() as pdf:
        cover = flat(pdf, 255)
        before = {"clip": "0 100 240 60 re W n"}.get(way, "/G gs")
        state = {"alpha": {"ca": 0.3}, "blend": {"BM": Name.Multiply}}.get(way, {})
        if way == "hidden layer":
            cover.OC = layer = pdf.make_indirect(Dictionary(Type=Name.OCG, Name="scan"))
            pdf.Root.OCProperties = Dictionary(OCGs=[layer], D=Dictionary(OFF=[layer]))
        placed = FULL
        if way == "box of a form":
            form = {
                "BBox": [0, 100, 240, 160],
                "Resources": Dictionary(XObject=Dictionary(Im=cover)),
            }
            cover = pdf.make_stream(FULL.encode(), Subtype=Name.Form, **form)
            placed = "/Im Do"
        page = add_page(pdf, f"{WORD} {before} {placed}", cover)
        page.Resources.ExtGState = Dictionary(G=Dictionary(**state))
        pdf.save("a.pdf")
    run("apply", "a.pdf", "--threshold", 200, "-o", "m.png", "--dpi", 72)
    assert (load("m.png")[145:, 195:] == 0).sum() > 15
    assert np.mean((load("m.png") > 0) != (drawn("a.pdf") > 200)) < 0.001


@pytest.mark.parametrize("options", [(), ("--invert",)])
def test_what_lies_under_a_stencil_goes_on_showing(options):
    with pikepdf.new() as pdf:
        stencil = image(pdf, BITS, BitsPerComponent=1, ImageMask=True, ColorSpace=None)
        add_page(pdf, f"q .5 g 200 100 20 20 re f Q {FULL}", stencil)
        pdf.save("a.pdf")
    run("otsu", "a.pdf", "-o", "m.pdf", *options)
    expected = np.where(~MASK if options else MASK, 255, 0)
    expected[40:60, 200:220] //= 2
    assert_allclose(drawn("m.pdf"), expected, atol=1)


@pytest.mark.parametrize(
    ("ground", "ink", "is_scan"), [(60, 1, False), (150, 1, False), (60, 0, False), (220, 0, True)]
)
def test_lettering_on_a_picture_is_a_stamp_only_on_paper(ground, ink, is_scan):
    with pikepdf.new() as pdf:
        add_page(pdf, f"q {FULL} Q {ink} g {WORD}", flat(pdf, ground))
        pdf.save("a.pdf")
    assert ("page 1 is no scan" not in run("otsu", "a.pdf", "-o", "m.pdf").err) == is_scan


@pytest.mark.parametrize(
    ("content", "is_scan"),
    [
        (f"{WORD} 190 0 0 50 20 60 cm /Im Do", False),
        (f"{WORD} 190 0 0 125 20 20 cm /Im Do", False),
        ("190 0 0 50 20 60 cm /Im Do", False),
        ("60 0 0 160 90 0 cm /Im Do", True),  # a receipt
        (f"{WORD} 225 0 0 145 5 12 cm /Im Do", True),
    ],
)
def test_a_figure_is_no_scan(content, is_scan):
    write(content)
    run("otsu", "a.pdf", "-o", "m.pdf")
    assert np.array_equal(drawn("m.pdf"), drawn("a.pdf")) != is_scan


def test_a_large_jpeg_2000_is_a_scan_though_it_is_drawn_from_a_part_of_its_data():
    large = np.tile(PAGE, (12, 12))
    with pikepdf.new() as pdf:
        size = {"Width": large.shape[1], "Height": len(large)}
        add_page(
            pdf, drawn=image(pdf, imagecodecs.jpeg2k_encode(large), Filter=Name.JPXDecode, **size)
        )
        pdf.save("a.pdf")
    assert_array_equal(read("a.pdf"), [large])


@pytest.mark.parametrize("rotate", [0, 270])
@pytest.mark.parametrize(
    ("rows", "columns"), [((0, 70, 159, 160), (0, 240)), ((0, 80, 160), (0, 100, 240))]
)
def test_strips_and_tiles_are_one_scan(rows, columns, rotate):
    with pikepdf.new() as pdf:
        parts = {}
        content = ""
        for top, bottom in reversed(list(pairwise(rows))):
            for left, right in pairwise(columns):
                name = f"S{len(parts)}"
                size = {"Width": right - left, "Height": bottom - top}
                parts[name] = image(
                    pdf, zlib.compress(PAGE[top:bottom, left:right].tobytes()), **size
                )
                content += (
                    f"q {right - left} 0 0 {bottom - top} {left} {160 - bottom} cm /{name} Do Q "
                )
        add_page(pdf, content, Resources=Dictionary(XObject=Dictionary(**parts)), Rotate=rotate)
        pdf.save("a.pdf")
    assert_array_equal(read("a.pdf"), [np.rot90(PAGE, rotate // 270)])
    assert not run("otsu", "a.pdf", "-o", "m.pdf").err
    assert_array_equal(drawn("m.pdf") > 127, np.rot90(MASK, rotate // 270))


def test_streams_are_shared_and_kept():
    with pikepdf.new() as pdf:
        shared = image(pdf)
        for own in (shared, image(pdf, BITS, BitsPerComponent=1), shared, shared):
            add_page(pdf, drawn=own)
        pdf.save("a.pdf")
    run("otsu", "a.pdf", "-o", "m.pdf", "--bits", 1)
    assert sorted(streams_in("m.pdf")) == sorted([group_4(~MASK), BITS])
    for number in range(4):
        assert_array_equal(drawn("m.pdf", number), MASK * 255)


def test_pages_that_share_a_scan_may_get_different_results():
    with pikepdf.new() as pdf:
        shared = image(pdf)
        for _ in range(2):
            add_page(pdf, drawn=shared)
        pdf.save("a.pdf")
    regions = np.full((2, *MASK.shape), 255, np.uint8)
    regions[1, :, 100:] = 0
    tifffile.imwrite("regions.tif", regions)
    for result in ("m.pdf", "m.tif"):
        run("otsu", "a.pdf", "--mask", "regions.tif", "-o", result)
    first, second = tifffile.imread("m.tif")
    assert (first != second).any()
    assert_array_equal([drawn("m.pdf", 0), drawn("m.pdf", 1)], [first, second])


def test_an_old_scan_does_not_stay_in_a_list_that_a_copied_page_shares(monkeypatch):
    monkeypatch.setattr("multithresh._files.formats.pdf_writing._IMAGES_IN_A_BATCH", 1)
    with pikepdf.new() as pdf:
        logo = flat(pdf, 7)
        listed = Dictionary(XObject=Dictionary(Im=image(pdf), Logo=logo))
        shared = pdf.make_indirect(listed)
        for content in (FULL, "20 0 0 20 0 0 cm /Logo Do"):
            add_page(pdf, content).Resources = shared
        pdf.save("a.pdf")
        expected = [group_4(~MASK), logo.read_raw_bytes()]
    run("otsu", "a.pdf", "-o", "m.pdf", "--bits", 1)
    assert sorted(streams_in("m.pdf")) == sorted(expected)
    assert_array_equal(drawn("m.pdf", 1), drawn("a.pdf", 1))


@pytest.mark.parametrize("group", ["group4", "group3"])
def test_a_fax_that_is_cut_short_is_refused_and_one_with_no_end_mark_is_not(group):
    buffer = io.BytesIO()
    Image.fromarray(~MASK).save(buffer, "TIFF", compression=group, strip_size=2**20)
    with tifffile.TiffFile(io.BytesIO(buffer.getvalue())) as tiff:
        (start,) = tiff.pages.first.dataoffsets
        (count,) = tiff.pages.first.databytecounts
    code = buffer.getvalue()[start : start + count]
    details = {"K": -1} if group == "group4" else {"K": 0, "EndOfLine": True}
    without_mark = code[:-2] if group == "group4" else code
    for data, is_whole in ((without_mark, True), (code[: count // 2], False), (code[:-30], False)):
        with pikepdf.new() as pdf:
            fax = {"Filter": Name.CCITTFaxDecode, "DecodeParms": Dictionary(Columns=240, **details)}
            add_page(pdf, drawn=image(pdf, data, BitsPerComponent=1, **fax))
            pdf.save("a.pdf")
        if is_whole:
            assert_array_equal(read("a.pdf"), [MASK * 255])
        else:
            assert "lost data" in run("otsu", "a.pdf", expect=1).err


def test_the_segments_of_jbig2_say_whether_it_is_whole():
    page = bytes([0, 0, 0, 0, 48, 0, 1, 0, 0, 0, 19]) + bytes(19)
    region = bytes([0, 0, 0, 1, 38, 0x20, 0, 1, 0, 0, 0, 40]) + b"x" * 40  # it refers to one
    assert not is_cut_jbig2(page + region)
    assert all(is_cut_jbig2(page + region[:length]) for length in range(5, len(region)))


def test_sixteen_bits_are_written_as_a_viewer_reads_them():
    tifffile.imwrite("a.tif", DEEP, resolution=(72, 72), resolutionunit=2)
    run("otsu", "a.tif", "--classes", 3, "-o", "m.pdf")
    run("otsu", "a.tif", "--classes", 3, "-o", "m.npy")
    assert_array_equal(drawn("m.pdf"), np.load("m.npy") >> 8)


def test_a_claim_to_be_pdfa_stays_true():
    with pikepdf.new() as pdf:
        grey = [Name.CalGray, Dictionary(WhitePoint=[0.9505, 1, 1.089])]
        add_page(pdf, drawn=image(pdf, ColorSpace=grey))
        with pdf.open_metadata() as metadata:
            metadata["pdfaid:part"] = "2"
        pdf.save("a.pdf")
    run("otsu", "a.pdf", "-o", "m.pdf")
    assert_array_equal(drawn("m.pdf"), MASK * 255)
    with pikepdf.open("m.pdf") as pdf:
        assert pdf.open_metadata()["pdfaid:part"] == "2"
        assert pdf.pages[0].Resources.XObject.Im.ColorSpace[0] == Name.CalGray


def test_an_owners_password_is_heeded_and_kept():
    def make(**allowed):
        with pikepdf.new() as pdf:
            add_page(pdf)
            allow = pikepdf.Permissions(**allowed)
            pdf.save("a.pdf", encryption=pikepdf.Encryption(owner="o", user="", allow=allow))

    make(print_highres=False)
    run("otsu", "a.pdf", "-o", "m.png")
    run("otsu", "a.pdf", "-o", "m.pdf")
    assert_array_equal([load("m.png"), drawn("m.pdf")], [MASK * 255] * 2)
    with pikepdf.open("m.pdf") as pdf:
        assert not pdf.allow.print_highres
    make(extract=False)
    assert "does not permit copying" in run("otsu", "a.pdf", "-o", "m.png", expect=1).err


@pytest.mark.parametrize("is_circle", [False, True])
def test_forms_that_unfold_without_end(is_circle):
    with pikepdf.new() as pdf:
        first = form = pdf.make_stream(b"", Subtype=Name.Form, BBox=[0, 0, 9, 9])
        for _ in range(24):
            inside = Dictionary(XObject=Dictionary(Im=form))
            form = pdf.make_stream(
                b"/Im Do /Im Do", Subtype=Name.Form, BBox=[0, 0, 9, 9], Resources=inside
            )
        if is_circle:
            first.write(b"/Im Do")
            first.Resources = Dictionary(XObject=Dictionary(Im=first))
        add_page(pdf, "/Im Do", first if is_circle else form)
        add_page(pdf)
        pdf.save("a.pdf")
    assert "without end" in run("otsu", "a.pdf", "-o", "m.tif", expect=1).err
    assert [row["frame"] for row in run("otsu", "a.pdf", "-o", "m.pdf", "--json").records] == [1]


def test_a_long_document_is_not_opened_again_and_again(monkeypatch):
    write(*[FULL] * 30)
    opening = []
    real = pypdfium2.PdfDocument.init_forms
    monkeypatch.setattr(pypdfium2.PdfDocument, "init_forms", lambda pdf: opening.append(real(pdf)))
    run("otsu", "a.pdf")
    assert len(opening) == 1


@not_on_windows("limit on the size of a file")
def test_a_full_disk_is_named_as_such():
    import resource

    save("a.png", np.random.default_rng(0).integers(0, 256, (400, 400), np.uint8))
    done = subprocess.run(
        [sys.executable, "-m", "multithresh", "otsu", "a.png", "-o", "m.pdf"],
        capture_output=True,
        text=True,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000)),
    )
    assert done.stderr.endswith("a.png: error: m.pdf: File too large\n")
    assert os.listdir() == ["a.png"]


@pytest.mark.parametrize(
    ("tiles", "dpi", "options", "inches"),
    [
        (6, 72, (), 4.8),
        (6, 96, (), 4.8),
        (1, 72, ("--dpi", 120), 2),
        (6, 100, ("--dpi", 300), 14.4),
    ],
)
def test_a_cameras_resolution_is_no_size_on_paper(tiles, dpi, options, inches):
    save("a.jpg", np.tile(PAGE, (1, tiles)), dpi=(dpi, dpi))
    run("otsu", "a.jpg", "-o", "m.pdf", *options)
    with pypdfium2.PdfDocument("m.pdf") as pdf:
        assert pdf[0].get_width() == pytest.approx(72 * inches)


@pytest.mark.parametrize("book", ["pages/book.pdf", "book.tif"])
def test_several_inputs_make_one_book(book):
    save("pages/p10.png", PAGE[:50], dpi=(150, 150))
    Image.fromarray(PAGE).save(
        "pages/p2.tif", save_all=True, append_images=[Image.fromarray(PAGE.T)]
    )
    for _ in range(2):  # the second time, the book may lie among its pages
        done = run("apply", "pages", "--threshold", 128, "-o", book, "--bits", 1, "--json")
    rows = [(Path(row["input"]).name, row["frame"]) for row in done.records]
    assert rows == [("p2.tif", 0), ("p2.tif", 1), ("p10.png", 0)]
    for found, page in zip(read(book), (PAGE, PAGE.T, PAGE[:50]), strict=True):
        assert_array_equal(found > 0, page > 128)
    assert "2 skipped" in run("otsu", "pages", "-o", book, "--skip-existing").err

    before = Path(book).read_bytes()
    Path("pages/p3.png").write_text("no image")
    for options in ((), ("--pool",)):
        assert "would lack the pages" in run("otsu", "pages", "-o", book, *options, expect=1).err
    assert Path(book).read_bytes() == before
    assert "Only a PDF or a TIFF" in run("otsu", "pages", "-o", "book.npy", expect=2).err
