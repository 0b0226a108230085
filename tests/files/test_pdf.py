"""PDFs in and out. What a page should look like is what pdfium draws of it."""

import io
import os
import zlib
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
from skimage import data, filters

from multithresh._files.formats import pdf_writing
from multithresh._files.model import Reading
from multithresh._files.read import opened
from tests.command import load, run, save

pytestmark = pytest.mark.usefixtures("in_a_folder")

PAGE = data.page()[:160, :240]
MASK = filters.threshold_otsu(PAGE) < PAGE
FULL = "240 0 0 160 0 0 cm /Im Do"  # one point for each pixel
TEXT = "BT /F 30 Tf 10 60 Td (Dear reader) Tj ET"


def image(pdf, stored=None, **entries):
    described = {"Width": 240, "Height": 160, "BitsPerComponent": 8, "ColorSpace": Name.DeviceGray}
    described |= {"Filter": Name.FlateDecode, "Subtype": Name.Image, **entries}
    described = {key: value for key, value in described.items() if value is not None}
    return pdf.make_stream(stored or zlib.compress(PAGE.tobytes()), **described)


def add_page(pdf, content=FULL, drawn=None, **entries):
    page = pdf.add_blank_page(page_size=(240, 160))
    drawn = image(pdf) if drawn is None else drawn
    font = Dictionary(Type=Name.Font, Subtype=Name.Type1, BaseFont=Name.Helvetica)
    page.Resources = Dictionary(XObject=Dictionary(Im=drawn), Font=Dictionary(F=font))
    page.Contents = pdf.make_stream(content if isinstance(content, bytes) else content.encode())
    for key, value in entries.items():
        page[f"/{key}"] = value
    return page


def write(*contents, name="a.pdf", **entries):
    with pikepdf.new() as pdf:
        for content in contents or [FULL]:
            add_page(pdf, content, **entries)
        pdf.save(name)


def drawn(name, number=0, scale=1):
    with pypdfium2.PdfDocument(name) as pdf:
        return pdf[number].render(scale, grayscale=True).to_numpy().copy().squeeze()


def read(name):
    with opened(Path(name), Reading()) as stack:
        return [frame.pixels for frame in stack.frames]


def filters_in(name):
    with pikepdf.open(name) as pdf:
        images = (one for one in pdf.objects if isinstance(one, pikepdf.Stream))
        return [str(one.Filter) for one in images if one.get("/Subtype") == "/Image"]


def jpeg(pixels):
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "JPEG", quality=90)
    return buffer.getvalue()


BITS = zlib.compress(np.packbits(MASK, axis=1).tobytes())
DEEP = PAGE.astype(np.uint16) * 200 + 7
GREYS = bytes(range(255, -1, -1))
RGB = np.dstack([PAGE, PAGE[::-1], 255 - PAGE])
LUMA = np.asarray(Image.fromarray(RGB).convert("L"))
ENCODINGS = {
    "jpeg": (jpeg(PAGE), {"Filter": Name.DCTDecode}, load(io.BytesIO(jpeg(PAGE)))),
    "wrapped jpeg": (
        zlib.compress(jpeg(PAGE)),
        {"Filter": [Name.FlateDecode, Name.DCTDecode]},
        load(io.BytesIO(jpeg(PAGE))),
    ),
    "jpeg 2000": (imagecodecs.jpeg2k_encode(PAGE), {"Filter": Name.JPXDecode}, PAGE),
    "16 bits": (zlib.compress(DEEP.astype(">u2").tobytes()), {"BitsPerComponent": 16}, DEEP),
    "rgb": (zlib.compress(RGB.tobytes()), {"ColorSpace": Name.DeviceRGB}, LUMA),
    "negative": (None, {"Decode": [1, 0]}, 255 - PAGE),
    "palette": (None, {"ColorSpace": [Name.Indexed, Name.DeviceGray, 255, GREYS]}, 255 - PAGE),
    "bilevel": (BITS, {"BitsPerComponent": 1}, MASK * 255),
    "stencil": (BITS, {"BitsPerComponent": 1, "ImageMask": True, "ColorSpace": None}, MASK * 255),
    "negative stencil": (
        BITS,
        {"BitsPerComponent": 1, "ImageMask": True, "ColorSpace": None, "Decode": [1, 0]},
        ~MASK * 255,
    ),
}


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_scan_is_taken_itself(encoding, caplog):
    stored, entries, expected = ENCODINGS[encoding]
    with pikepdf.new() as pdf:
        add_page(pdf, drawn=image(pdf, stored, **entries))
        pdf.save("a.pdf", compress_streams=False)
    assert_array_equal(read("a.pdf"), [expected])
    assert not caplog.text


@pytest.mark.parametrize("rotate", [0, 90, 180, 270])
@pytest.mark.parametrize(
    "placed", [FULL, "240 0 0 -160 0 160 cm /Im Do", "0 240 -160 0 200 -40 cm /Im Do"]
)
def test_a_scan_is_turned_and_cropped_as_it_is_shown(placed, rotate):
    write(placed, Rotate=rotate, CropBox=[45, 10, 195, 140])
    assert_array_equal(read("a.pdf"), [drawn("a.pdf")])
    run("otsu", "a.pdf", "-o", "m.pdf")
    assert_array_equal(drawn("m.pdf") > 127, drawn("a.pdf") > filters.threshold_otsu(PAGE))


def test_a_scan_keeps_its_own_resolution():
    pages = [Image.fromarray(PAGE[:, :239])] * 2
    pages[0].save("a.pdf", resolution=300, save_all=True, append_images=pages[1:])
    done = run("otsu", "a.pdf", "-o", "m.tif", "--json")
    assert [row["frame"] for row in done.records] == [0, 1]
    with tifffile.TiffFile("m.tif") as tiff:
        assert tiff.asarray().shape == (2, 160, 239)
        assert tiff.pages[1].resolution == (300, 300)


def test_pdf_to_pdf_swaps_the_scans_and_keeps_all_else():
    with pikepdf.new() as pdf:
        add_page(pdf, f"q {FULL} Q 3 Tr {TEXT}")
        add_page(pdf, f"{TEXT} 60 0 0 40 0 0 cm /Im Do", pdf.pages[0].Resources.XObject.Im)
        add_page(pdf, f"{TEXT} {FULL}", MediaBox=[0, 0, 250, 170])  # the text lies under the scan
        pdf.docinfo.Title = "Letters"
        with pdf.open_outline() as outline:
            outline.root.append(pikepdf.OutlineItem("Last", 2))
        pdf.save("a.pdf")
    done = run("otsu", "a.pdf", "-o", "m.pdf", "--bits", 1, "--json")
    assert "page 2 is no scan" in done.err
    assert [row["frame"] for row in done.records] == [0, 2]
    assert_array_equal(drawn("m.pdf", 0), MASK * 255)
    assert_array_equal(drawn("m.pdf", 1), drawn("a.pdf", 1))
    assert_array_equal(drawn("m.pdf", 2)[10:, :240], MASK * 255)
    assert sorted(filters_in("m.pdf")) == ["/CCITTFaxDecode", "/CCITTFaxDecode", "/FlateDecode"]
    with pypdfium2.PdfDocument("m.pdf") as pdf:
        assert [page.get_textpage().get_text_range() for page in pdf] == ["Dear reader"] * 3
        (mark,) = pdf.get_toc()
        assert (mark.get_title(), mark.get_dest().get_index()) == ("Last", 2)
        assert pdf.get_metadata_dict(skip_empty=True) == {"Title": "Letters"}


@pytest.mark.parametrize("kind", ["in a form", "inline", "shared resources", "opaque alpha"])
def test_a_scan_is_swapped_however_the_page_reaches_it(kind, monkeypatch):
    monkeypatch.setattr(pdf_writing, "_BATCH", 0)
    with pikepdf.new() as pdf:
        if kind == "in a form":
            own = Dictionary(XObject=Dictionary(Im=image(pdf)))
            form = {"Subtype": Name.Form, "BBox": [0, 0, 120, 80], "Resources": own}
            form = pdf.make_stream(b"120 0 0 80 0 0 cm /Im Do", Matrix=[4, 0, 0, 4, 0, 0], **form)
            add_page(pdf, ".5 0 0 .5 0 0 cm /Im Do", form)
        elif kind == "inline":
            start = "240 0 0 160 0 0 cm BI /W 240 /H 160 /BPC 8 /CS /G /F /AHx ID "
            add_page(pdf, f"{start}{PAGE.tobytes().hex()}> EI")
        elif kind == "opaque alpha":
            alpha = image(pdf, zlib.compress(b"\xff" * PAGE.size))
            add_page(pdf, drawn=image(pdf, SMask=alpha))
        else:
            shared = pdf.make_indirect(Dictionary(XObject=Dictionary(Im=image(pdf), B=image(pdf))))
            add_page(pdf, Resources=shared)
            add_page(pdf, FULL.replace("Im", "B"), Resources=shared)
        pdf.save("a.pdf")
    assert not run("otsu", "a.pdf", "-o", "m.pdf").err
    assert_array_equal(drawn("m.pdf"), MASK * 255)
    assert set(filters_in("m.pdf")) == {"/CCITTFaxDecode"}


def test_what_is_drawn_over_a_scan_is_never_lost():
    write(f"q {FULL} Q 100 100 30 20 re f")
    assert "drawn at 72 dpi" in run("otsu", "a.pdf", "-o", "m.png", "--dpi", 72).err
    run("otsu", "a.pdf", "-o", "m.pdf")
    assert filters_in("m.pdf") == ["/CCITTFaxDecode"]
    for mask in (load("m.png"), drawn("m.pdf")):
        assert not mask[41:59, 101:129].any()
        assert mask[:40, 101:129].any()


def test_a_page_that_is_no_scan_is_drawn_for_an_image_and_copied_into_a_pdf():
    write(TEXT, MediaBox=[0, 0, 612, 792])
    assert "drawn at 300 dpi" in run("apply", "a.pdf", "--threshold", 127, "-o", "m.png").err
    assert load("m.png").shape == (3300, 2550)
    assert 0.001 < (load("m.png") == 0).mean() < 0.01
    assert "copied as it is" in run("otsu", "a.pdf", "-o", "m.pdf").err
    assert_array_equal(drawn("m.pdf"), drawn("a.pdf"))


def test_images_are_written_at_their_size_on_paper():
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(PAGE, resolution=(72, 72), resolutionunit=2, metadata=None)
        tiff.write(PAGE[:80], resolution=(200, 100), resolutionunit=2, metadata=None)
    run("otsu", "a.tif", "-o", "m.pdf", "--bits", 1)
    with pypdfium2.PdfDocument("m.pdf") as pdf:
        assert_allclose([page.get_size() for page in pdf], [(240, 160), (86.4, 57.6)], rtol=1e-6)
    assert_array_equal(drawn("m.pdf"), MASK * 255)
    assert filters_in("m.pdf") == ["/CCITTFaxDecode"] * 2
    assert_array_equal(read("m.pdf")[0], MASK * 255)

    save("b.png", PAGE)
    assert (
        "placed at 72 dpi" in run("otsu", "b.png", "-o", "m.pdf", "--classes", 3, "--dpi", 72).err
    )
    run("otsu", "b.png", "-o", "m.png", "--classes", 3)
    assert_array_equal(drawn("m.pdf"), load("m.png"))


def _cut(name):
    write(FULL, FULL, name=name)
    os.truncate(name, os.path.getsize(name) * 2 // 3)


def _with(stored, **entries):
    def make(name):
        with pikepdf.new() as pdf:
            add_page(pdf)
            add_page(pdf, drawn=image(pdf, stored, **entries))
            pdf.save(name)

    return make


def _encrypted(user, **allowed):
    def make(name):
        with pikepdf.new() as pdf:
            add_page(pdf)
            pdf.save(
                name,
                encryption=pikepdf.Encryption(
                    owner="owner", user=user, allow=pikepdf.Permissions(**allowed)
                ),
            )

    return make


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (_cut, "truncated"),
        (_with(jpeg(PAGE)[:4000] + b"\xff\xd9", Filter=Name.DCTDecode), "lost data"),
        (_with(zlib.compress(PAGE[:100].tobytes())), "lost data"),
        (_with(b"not deflated"), "damaged"),
        (lambda name: write(FULL, "/Gone Do", name=name), "lost an image"),
        (_with(None, Width=90000, Height=90000), "--max-pixels"),
        (_encrypted("secret"), "encrypted"),
        (_encrypted("", modify_other=False), "does not permit changing"),
    ],
)
def test_a_bad_pdf_fails_alone_and_leaves_nothing(make, cause):
    os.mkdir("in")
    make("in/bad.pdf")
    write(name="in/good.pdf")
    assert cause in run("otsu", "in", "-o", "out", expect=1).err
    assert os.listdir("out") == ["good.pdf"]


def test_a_folder_of_pdfs_is_pooled_and_can_be_gone_on_with():
    os.mkdir("in")
    write(FULL, TEXT, name="in/a.pdf")
    save("in/b.png", PAGE // 2)
    call = "otsu", "in", "-o", "out", "--pool", "--json", "--skip-existing", "--csv", "t.csv"
    expected = filters.threshold_otsu(np.stack([PAGE, PAGE // 2]))
    assert [row["thresholds"] for row in run(*call).records] == [[expected]] * 2
    assert_array_equal(drawn("out/a.pdf") > 0, expected < PAGE)
    done = run(*call)
    assert "0 done, 2 skipped" in done.err
    assert "does not say" not in done.err


def test_try_takes_the_first_page():
    write(FULL, TEXT)
    done = run("try", "a.pdf", "--json")
    found = {row["method"]: row["thresholds"] for row in done.records}
    assert found["otsu"] == [filters.threshold_otsu(PAGE)]
    assert "only the first" in done.err
