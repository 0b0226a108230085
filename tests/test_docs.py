"""The manual's examples, and those of --help, run."""

import contextlib
import re
import shlex
from pathlib import Path

import av
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from multithresh._cli._examples import EXAMPLES
from tests.command import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.full] * (page.name == "backends.md"))
        for page in PAGES
        if blocks(page, "python")
    ],
)
def test_python_examples(page, tmp_path, monkeypatch):
    from tests.targets import ALL

    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(page, "python"):
        with ALL["cuda"]() if "import cupy" in code else contextlib.nullcontext():
            exec(compile(code, str(page), "exec"), names)


def test_command_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coins = data.coins()[::2, ::2]
    in_folders = "scans/1.png", "plate/1.png", "plates/1.png", "boxes/a/1.png"
    for name in ("photo.jpg", "photo.png", "page.png", "ct.tif", *in_folders):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(coins).convert("RGB").save(name)
    tifffile.imwrite("cells.tif", coins)
    tifffile.imwrite("stack.tif", np.stack([coins] * 2))
    with tifffile.TiffWriter("slide.tif") as slide:
        slide.write(coins, tile=(64, 64), subifds=1)
        slide.write(coins[::2, ::2], tile=(64, 64), subfiletype=1)
    Image.fromarray(coins).save("scan.pdf")
    nibabel.save(nibabel.Nifti1Image(np.dstack([coins] * 2), np.eye(4)), "head.nii.gz")
    with av.open("clip.mp4", "w") as clip:
        stream = clip.add_stream("mpeg4", 25, width=192, height=152)
        clip.mux(stream.encode(av.VideoFrame.from_ndarray(coins.copy(), "gray")) + stream.encode())

    texts = [*(text for page in PAGES for text in blocks(page, "sh")), *EXAMPLES.values()]
    commands = re.findall(r"^ *multithresh (.*?)(?:  .*| > .*)?$", "\n".join(texts), re.MULTILINE)
    assert len(commands) > 25
    for command in dict.fromkeys(commands):
        if not command.startswith(("bench", "backends")):  # which are slow, and have their own test
            run(*shlex.split(command))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()
