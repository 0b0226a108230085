"""The manual's examples, and those of --help, run."""

import contextlib
import doctest
import re
import runpy
import shlex
from pathlib import Path

import av
import matplotlib.pyplot as plt
import nibabel
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

import multithresh as mt
from multithresh._cli.parser import EXAMPLES
from tests.command import load, run, save

plt.switch_backend("agg")

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def needs_cuda(page):
    return any("import cupy" in code for code in blocks(page, "python"))


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.full] * needs_cuda(page))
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


def run_gallery(name):
    """Run a script as a user would, and return its variables."""
    (script,) = ROOT.glob(f"examples/gallery/*_{name}.py")
    found = runpy.run_path(str(script))
    plt.close("all")
    assert load(f"{name}.png").std() > 0
    return found


@pytest.mark.usefixtures("in_a_folder")
class TestTheGalleryShowsWhatItSays:
    def test_page(self):
        panels = run_gallery("page")["panels"]
        in_shadow = {method: panels[method][:, :60].mean() for method in ("otsu", "auto")}
        assert in_shadow["otsu"] < 0.3 < 0.7 < in_shadow["auto"]

    def test_cells(self):
        _, otsu, auto = (axes.get_title().split() for axes in run_gallery("cells")["row"])
        assert int(otsu[-1]) < int(auto[-1]) == 40

    def test_volume(self):
        found = run_gallery("volume")
        _, whole, by_slice = found["panels"].values()
        assert not whole[-10:].any()
        assert np.mean(by_slice == found["blobs"]) > 0.99

    def test_classes(self):
        assert np.unique(run_gallery("classes")["labels"]).tolist() == [0, 1, 2, 3]

    def test_learning(self):
        scores = run_gallery("learning")["scores"]
        assert scores["auto"] < 0.5 < 0.95 < scores["learned"]

    @pytest.mark.filterwarnings("ignore:.*noise")  # which is what Otsu's method splits here
    def test_own_method(self):
        found = run_gallery("own_method")
        otsu, own = (mt.score(mask, found["scratches"]).dice for mask in found["masks"].values())
        assert otsu < 0.1 < 0.95 < own

    def test_layers(self):
        assert (np.diff(run_gallery("layers")["layers"].psnr) > 0).all()


def test_the_readme_repeats_the_scores_of_the_manual():
    def rows(text):
        return [
            line.strip("| ").split(" | ") for line in text.splitlines() if line.startswith("| ")
        ]

    scores = (ROOT / "docs/choosing.md").read_text("utf-8").split("<!-- scores -->")[1]
    by_method = {name: own for name, *own in rows(scores)}
    columns = map(by_method.get, ["`otsu` (global)", "`auto`", "`learn`, from three examples"])
    with_all = [scores for scores in zip(*columns, strict=True) if all(scores)]
    means = [f"{mean:.0f}" for mean in np.array(with_all, float).mean(axis=0)]
    fitted, *unseen = rows((ROOT / "README.md").read_text("utf-8"))[2:5]
    assert fitted[0].startswith(f"{len(with_all)} sets")
    assert fitted[1:] == means

    manual = rows((ROOT / "docs/choosing.md").read_text("utf-8"))
    kinds = [row for row in manual if re.match(r"\d+ .*kinds:", row[0])]
    assert [row[1:] for row in unseen] == [[row[1], row[2], row[4]] for row in kinds]


def test_the_newest_release_in_the_changelog_is_this_version():
    sections = (ROOT / "CHANGELOG.md").read_text("utf-8").split("\n## ")[1:]
    releases = [section for section in sections if not section.startswith("Unreleased")]
    assert releases[0].startswith(mt.__version__)


def test_the_citation_is_of_this_version():
    assert f"\nversion: {mt.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_command_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coins = data.coins()[::2, ::2]
    in_folders = "scans/1.png", "plate/1.png", "plates/1.png", "boxes/a/1.png"
    for name in ("photo.jpg", "photo.png", "page.png", "ct.tif", "p1.jpg", "p2.jpg", *in_folders):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(coins).convert("RGB").save(name)
    tifffile.imwrite("cells.tif", coins)
    Image.fromarray(coins > 110).save("cells_gt.png")
    for k in range(3):
        save(f"examples/{k}.png", coins[50 * k : 50 * k + 50])
        save(f"painted/{k}.png", coins[50 * k : 50 * k + 50] > 110)
    Path("wells").mkdir()
    names = {"axes": "CYX", "Channel": {"Name": ["DAPI", "GFP", "RFP"]}}
    well = np.stack([coins] * 3)
    tifffile.imwrite("wells/A1.ome.tif", well, metadata=names, photometric="minisblack")
    tifffile.imwrite("sem.tif", coins)
    save("cellpose/A1_cp_masks.png", mt.split(coins > 110).astype(np.uint16))
    Image.fromarray(data.immunohistochemistry()[::4, ::4]).save("section.png")
    tifffile.imwrite("stack.tif", np.stack([coins] * 2))
    with tifffile.TiffWriter("slide.tif") as slide:
        slide.write(coins, tile=(64, 64), subifds=1)
        slide.write(coins[::2, ::2], tile=(64, 64), subfiletype=1)
    Image.fromarray(coins).save("scan.pdf")
    for name in ("head.nii.gz", "chest.nii.gz"):
        nibabel.save(nibabel.Nifti1Image(np.dstack([coins] * 2), np.eye(4)), name)
    with av.open("clip.mp4", "w") as clip:
        stream = clip.add_stream("mpeg4", 25, width=192, height=152)
        clip.mux(stream.encode(av.VideoFrame.from_ndarray(coins.copy(), "gray")) + stream.encode())

    texts = [*(text for page in PAGES for text in blocks(page, "sh")), *EXAMPLES.values()]
    commands = re.findall(r"^ *multithresh (.*?)(?:  .*| > .*)?$", "\n".join(texts), re.MULTILINE)
    assert len(commands) > 25
    for command in dict.fromkeys(commands):
        if not command.startswith(
            ("bench", "backends", "compile")
        ):  # which are slow, and have their own test
            run(*shlex.split(command))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


@pytest.mark.parametrize("name", mt.__all__)
def test_the_examples_of_a_public_name(name):
    # pytest looks for a docstring in the module that its object names, and these name the package.
    names = {"mt": mt, "np": np}
    found = doctest.DocTestFinder().find(getattr(mt, name), name, module=False, globs=names)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    results = [runner.run(test) for test in found]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
