"""What Windows does differently. On other systems, our modules are told that they run there."""

import csv
import os
import subprocess
import sys
import types
from pathlib import Path

import pytest
import tifffile
from skimage import data

from multithresh._base import atomic, messages
from multithresh._cli import report
from multithresh._cli.jobs import listing
from tests.command import run, save

COINS = data.coins()[::4, ::4]

pytestmark = pytest.mark.usefixtures("in_a_folder")


@pytest.fixture
def as_windows(monkeypatch):
    class Windows:
        platform = "win32"

        def __getattr__(self, name):
            return getattr(sys, name)

    for module in (atomic, messages, report, listing):
        monkeypatch.setattr(module, "sys", Windows())


@pytest.mark.usefixtures("as_windows")
def test_wildcards_are_expanded_in_natural_order():
    for name in ("p10.png", "p2.png", "p[1].png", "q.png", "day 1/p3.png"):
        save(name, COINS)
    rows = run("otsu", "p*.png", "day*/p?.png", "p[1].png", "--json").records
    names = [Path(row["input"]).name for row in rows]
    assert names == ["p2.png", "p10.png", "p[1].png", "p3.png", "p[1].png"]
    assert len(run("otsu", "p[1]*", "--json").records) == 1
    assert "no file matches the pattern *.tif" in run("otsu", "*.tif", expect=2).err
    assert "try takes one" in run("try", "p*.png", expect=2).err
    run("layers", "q.*", "--layers", 1)


@pytest.mark.usefixtures("as_windows")
def test_tables_start_with_a_byte_order_mark():
    tifffile.imwrite("a.tif", COINS, imagej=True, resolution=(2, 2), metadata={"unit": "um"})
    for _ in range(2):  # and are still known as ours
        run("otsu", "a.tif", "--measure", "--csv", "t.csv", "--per-object", "o.csv")
    for name in ("t.csv", "o.csv"):
        assert Path(name).read_bytes().startswith(b"\xef\xbb\xbfinput,")
    (row,) = csv.DictReader(Path("t.csv").read_text("utf-8-sig").splitlines())
    assert row["unit"] == "µm²"
    assert sorted(os.listdir()) == ["a.tif", "o.csv", "t.csv"]


def test_a_drive_with_no_inodes_has_all_its_folders_searched(monkeypatch):
    for name in ("in/a.png", "in/x/b.png", "in/y/c.png"):
        save(name, COINS)

    def status_with_no_inode(path):
        return types.SimpleNamespace(st_dev=path.stat().st_dev, st_ino=0)

    monkeypatch.setattr(listing, "status", status_with_no_inode)
    for _ in range(2):
        assert len(run("otsu", "in", "--recursive", "-o", "in/out/", "--json").records) == 3
    assert "would overwrite the input" in run("otsu", "in/a.png", "-o", "in/a.png", expect=2).err


def test_a_sweep_by_another_process_leaves_a_store_that_is_being_written():
    sweep = "import pathlib, multithresh._base.atomic as a; a.sweep(pathlib.Path())"
    with atomic.whole_folder("a.zarr") as store:
        store.mkdir()
        (store / "chunk").write_text("1")
        subprocess.run([sys.executable, "-c", sweep], check=True)
    assert os.listdir() == ["a.zarr"]
    assert Path("a.zarr/chunk").read_text() == "1"


@pytest.mark.usefixtures("as_windows")
def test_a_sweep_goes_by_the_file_that_a_live_run_holds_open(monkeypatch):
    dead = Path(".multithresh-0123456789abcdef.part")
    dead.mkdir()
    Path(f"{dead}.lock").touch()
    Path(".multithresh-fedcba9876543210.part.lock").touch()
    left_behind = set(os.listdir())
    unlink = Path.unlink

    def unlink_unless_open(path, **options):
        if path.exists() and path.name not in left_behind:
            raise PermissionError
        unlink(path, **options)

    with atomic.whole_folder("a.zarr") as store, monkeypatch.context() as patch:
        store.mkdir()
        patch.setattr(Path, "unlink", unlink_unless_open)
        atomic.sweep(Path())
    assert os.listdir() == ["a.zarr"]


WORDS = ["C:\\my scans\\it's.tif", "a&b", "-500,300", "", "D:\\a folder\\", "--channel", "plain"]


@pytest.mark.usefixtures("as_windows")
def test_a_command_has_the_quotes_that_cmd_knows():
    quoted = '"C:\\my scans\\it\'s.tif" "a&b" "-500,300" "" "D:\\a folder\\\\" --channel plain'
    assert messages.join_command(WORDS) == quoted


def test_this_systems_shell_gives_a_commands_words_back():
    Path("echo.py").write_text("import sys; print(ascii(sys.argv[1:]))")
    line = messages.join_command([sys.executable, "echo.py", *WORDS])
    assert subprocess.check_output(line, shell=True, text=True).strip() == ascii(WORDS)
