"""``make gpu-report``, on the emulator and on a machine that has few packages."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from benchmarks import gpu_report, gpu_timings, pages
from benchmarks.gpu_report import Part

pytestmark = pytest.mark.full

# What a machine for numerical work seldom has.
LACKING = """array_api_strict av bioio dask imagecodecs mrcfile napari nibabel nrrd ome_types
pi_heif pikepdf pillow_heif pydicom pypdfium2 simplejpeg zarr"""
ROW = {"row": "`histogram`", "dtype": "uint8", "ms": 0.0312, "rivals": {"other": 1.5, "bad": "x"}}


def python(code):
    return [sys.executable, "-c", code]


def plan(monkeypatch, **codes):
    """Have the report run some Python as its parts. The timings give one row and a half."""

    def list_parts(folder, is_emulated):
        text = json.dumps(ROW) + '\n{"row": "cut'
        timings = f"open({str(folder / 'timings.jsonl')!r}, 'w').write({text!r})"
        parts = {"check": "pass", "timings": timings} | codes
        return [Part(name, 1, python(code)) for name, code in parts.items()]

    monkeypatch.setattr(gpu_report, "list_parts", list_parts)
    monkeypatch.setattr(gpu_report, "SPARE_SECONDS", 0)


def test_a_part_that_fails_or_hangs_costs_no_other(tmp_path, monkeypatch):
    hangs = "import time; print('begun'); time.sleep(600)"
    plan(monkeypatch, check="raise SystemExit('wrong')", tests=hangs, memcheck="print('clean')")
    assert gpu_report.main(["--emulator", "--out", str(tmp_path), "--seconds", "12"]) == 1
    report = (tmp_path / "report.md").read_text("utf-8")
    assert "| check | FAILED |" in report
    assert "| tests | stopped at its time limit |" in report
    assert "| memcheck | passed |" in report
    assert "| `histogram` | uint8 | 0.0312 | other 1.5; bad failed |" in report
    logs = [(tmp_path / f"{name}.log").read_text().strip() for name in ("check", "tests")]
    assert logs == ["wrong", "begun"]


def test_only_a_device_that_passes_writes_the_manual(tmp_path, monkeypatch):
    page = shutil.copy(pages.DOCS / "cuda-checks.md", tmp_path / "cuda-checks.md")
    before = page.read_text("utf-8")
    monkeypatch.setattr(pages, "DOCS", tmp_path)
    monkeypatch.setattr(gpu_report, "describe_device", lambda _: "It ran on a card.")
    arguments = ["--write", "--out", str(tmp_path / "out")]
    plan(monkeypatch, check="1 / 0")
    for more in ([], ["--emulator"]):
        with pytest.raises(SystemExit):
            gpu_report.main(arguments + more)
    assert page.read_text("utf-8") == before

    plan(monkeypatch)
    assert gpu_report.main(arguments) == 0
    assert "<!-- gpu -->\nIt ran on a card.\n\n| call |" in page.read_text("utf-8")


def test_with_no_device_it_says_why(cupy, tmp_path):
    from tests.backends.cuda import stand_in

    stand_in.state.devices = 0
    with pytest.raises(SystemExit, match="no CUDA device"):
        gpu_report.main(["--out", str(tmp_path)])


def test_every_row_is_timed_and_the_papers_algorithm_gives_our_curve(cupy, tmp_path, monkeypatch):
    monkeypatch.setattr(gpu_timings, "MOST_RUNS", 1)
    assert gpu_timings.main(64, tmp_path / "rows") == 0
    rows = list(map(json.loads, (tmp_path / "rows").read_text("utf-8").splitlines()))
    assert {row["dtype"] for row in rows} == {"uint8", "uint16", "float32"}
    assert all(row["ms"] > 0 for row in rows)
    rivals = {name: ms for row in rows for name, ms in row["rivals"].items()}
    assert min(rivals["Algorithm 1"], rivals["`cupy.bincount`"]) > 0


@pytest.mark.parametrize(
    "call",
    [
        "import pytest; sys.exit(pytest.main(['--backend', 'cuda', '--collect-only', '-q']))",
        "from multithresh._cli import main; sys.exit(main(['backends', '--backend', 'numba']))",
        "import benchmarks.gpu_timings, tests.backends.cuda.exercise",
    ],
)
def test_it_needs_no_package_of_a_file_format(call):
    code = f"import sys; sys.modules.update(dict.fromkeys({LACKING.split()})); {call}"
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}  # Zarr is a plugin
    done = subprocess.run(
        python(code), cwd=gpu_report.ROOT, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
