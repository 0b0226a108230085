"""Which mask or truth an input gets, and how its picture is read."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import multithresh as mt
from multithresh._cli.jobs import partners as partners_module
from tests.command import run, save
from tests.scenes import as_jpeg, discs

pytestmark = pytest.mark.usefixtures("in_a_folder")

CELLS = discs((64, 96), 6, 9)
IMAGE = np.uint8(60 + 100 * CELLS)


def stripes(count):
    """Return a picture that can be told by the number of its white columns."""
    return np.broadcast_to(np.arange(96) < count, CELLS.shape).copy()


def lay_out(images, partners):
    for path in images:
        save(path, np.full(CELLS.shape, 9, np.uint8))
    for count, path in enumerate(partners, 1):
        save(path, stripes(count))


def paired(partners, *words, expect=0):
    """Return the partner that each input has got, and the messages."""
    done = run("apply", *words, "--threshold", 0, "--measure", "--json", expect=expect)
    found = {}
    for row in done.records:
        columns = row["precision"] * 96 if "precision" in row else row["pixels"] / 64
        found[Path(row["input"]).as_posix()] = partners[round(columns) - 1]
    return found, done.err


@pytest.mark.parametrize("flag", ["--mask", "--truth"])
def test_a_missing_partner_is_not_borrowed(flag):
    partners = ["by/p1/A.png", "by/p2/B.png", "by/C.png"]
    lay_out(["in/p1/A.tif", "in/p2/A.tif", "in/p2/B.tif", "in/C.tif", "in/p2/C.tif"], partners)
    found, errors = paired(partners, "in", "--recursive", flag, "by", expect=1)
    assert found == dict(zip(["in/p1/A.tif", "in/p2/B.tif", "in/C.tif"], partners, strict=True))
    assert "2 failed" in errors
    assert paired(partners, "in/p2/A.tif", "--recursive", flag, "by", expect=1)[0] == {}


def test_a_mask_may_serve_several_folders_and_a_truth_may_not():
    lay_out(["in/t1/A.tif", "in/t2/A.tif"], ["by/A.png"])
    found, notes = paired(["by/A.png"], "in", "--recursive", "--mask", "by")
    assert (len(found), notes.count("also the mask of")) == (2, 2)
    assert paired(["by/A.png"], "in", "--recursive", "--truth", "by", expect=1)[0] == {}


def test_either_tag_will_do_unless_they_mean_different_things():
    partners = ["d/a_gt.png", "d/b_mask.png", "d/a_mask.png"]
    lay_out(["d/a.tif", "d/b.tif"], partners[:2])
    assert paired(partners, "d", "--truth", "d")[0] == {
        "d/a.tif": partners[0],
        "d/b.tif": partners[1],
    }
    assert paired(partners, "d", "--truth", "d", "--mask", "d", expect=1)[0] == {}
    lay_out([], partners)
    assert paired(partners, "d", "--truth", "d", expect=1)[0] == {"d/a.tif": partners[0]}


def test_one_file_is_not_both_mask_and_truth():
    lay_out(["a.tif"], ["by/a.png"])
    for partner in ("by", "by/a.png"):
        call = "otsu", "a.tif", "--mask", partner, "--truth", partner
        assert "cannot be both" in run(*call, expect=1).err


def test_an_input_is_no_partner_and_a_named_partner_no_input():
    lay_out(["d/a.tif"], ["d/a.png"])
    assert paired(["d/a.png"], "d", "--truth", "d", expect=1)[0] == {}
    for flag in ("--mask", "--truth"):
        assert paired(["d/a.png"], "d", flag, "d/a.png")[0] == {"d/a.tif": "d/a.png"}


def test_our_own_result_is_no_truth():
    save("d/a.tif", IMAGE)
    for folder in ("d", "apart"):
        run("otsu", "d/a.tif", "-o", f"{folder}/", "--format", "png")
    assert "written by multithresh" in run("li", "d/a.tif", "--truth", "d", expect=1).err
    assert "written by multithresh" in run("li", "d/a.tif", "--truth", "apart").err


def test_the_work_of_pairing_does_not_grow_with_the_namesakes(monkeypatch):
    calls = []
    stem = partners_module._stem
    monkeypatch.setattr(partners_module, "_stem", lambda path: calls.append(path) or stem(path))
    counts = []
    for cases in (10, 40):
        lay_out(*([f"{top}/{k}/image.png" for k in range(cases)] for top in ("in", "by")))
        calls.clear()
        run("apply", "in", "--recursive", "--threshold", 0, "--truth", "by")
        counts.append(len(calls))
    assert counts[1] <= 4 * counts[0]


# How a truth is read


def scored(truth, *words):
    save("a.tif", IMAGE)
    done = run("otsu", "a.tif", "--truth", truth, "--json", *words)
    return done.records[0]["dice"], done.err


@pytest.mark.parametrize("name", ["t.png", "t.tif", "t.npy"])
@pytest.mark.parametrize(("colour", "samples"), [(0, 4), (2, 3)])
def test_low_numbers_in_one_colour_are_objects(name, colour, samples):
    truth = np.zeros((*CELLS.shape, samples), np.uint8)
    truth[..., colour] = mt.label(CELLS)
    truth[..., 3:] = 255
    np.save(name, truth) if name.endswith("npy") else save(name, truth)
    assert scored(name) == (1, "")


@pytest.mark.parametrize("name", ["t.jpg", "t.webp", "t.tif"])
@pytest.mark.parametrize(
    ("paint", "ground", "foreground"),
    [([255] * 3, 0, "white"), ([0] * 3, 255, "black"), ([128, 0, 0], 0, "white")],
)
def test_the_ripples_of_a_lossy_truth_are_no_objects(name, paint, ground, foreground):
    truth = np.uint8(np.where(CELLS[..., None], paint, ground))
    tifffile.imwrite(name, truth, compression="jpeg") if name == "t.tif" else save(name, truth)
    assert scored(name, "--foreground", foreground)[0] > 0.95


def test_a_lossless_truth_keeps_its_low_numbers_and_has_its_ripples_named():
    labels = np.uint8(np.where(mt.label(CELLS) == 1, 255, mt.label(CELLS)))
    save("t.webp", labels, lossless=True)
    assert scored("t.webp") == (1, "")
    save("t.png", as_jpeg(np.uint8(255 * CELLS), 75))
    assert "ripples" in scored("t.png")[1]


@pytest.mark.parametrize("foreground", ["white", "black"])
@pytest.mark.parametrize("paint", [(0, 255), (255, 255), (0, 0, 0, 128), (255, 0, 0, 255)])
def test_paint_on_a_clear_layer_marks_the_objects(paint, foreground):
    Image.fromarray(np.uint8(CELLS[..., None] * paint)).save("t.png")
    assert scored("t.png", "--foreground", foreground)[0] == 1


def test_what_is_clear_around_a_black_and_white_truth_is_no_object():
    save("t.png", np.uint8(255 * np.dstack([~CELLS, CELLS | stripes(50)])))
    assert scored("t.png", "--foreground", "black") == (1, "")


def test_a_truth_that_marks_everything_is_named():
    save("t.png", IMAGE)
    assert "marks every pixel" in scored("t.png")[1]


def test_an_empty_mask_gives_no_score(on):
    nowhere = np.zeros_like(CELLS)
    with pytest.raises(ValueError, match="no pixel to score"):
        on.score(CELLS, on.put(CELLS), mask=nowhere)
    batch = np.stack([nowhere, CELLS])
    with pytest.warns(UserWarning, match="frame 1 of image has no pixel to score"):
        scores = on.score(batch, on.put(batch), mask=np.stack([~nowhere, nowhere]), batch_axis=0)
    np.testing.assert_array_equal(scores.dice, [1, np.nan])


def test_an_empty_mask_gives_a_row_with_no_score():
    save("a.tif", IMAGE)
    save("t.png", CELLS)
    save("m.png", stripes(0))
    done = run("apply", "a.tif", "--threshold", 99, "--mask", "m.png", "--truth", "t.png", "--json")
    assert "dice" not in done.records[0]
    assert "no score" in done.err
