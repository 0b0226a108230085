"""What the CPU backend takes from Numba, and what it survives of it."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import multithresh
from multithresh._dispatch.frames import Frames
from multithresh.backends._numba import cache
from tests.command import python

OTSU = "import numpy as np, multithresh as mt; print(mt.threshold(np.uint8([1, 2, 9]), 'mean'))"


def test_numba_still_has_the_private_names_that_we_use():
    assert cache.missing == []
    for path in Path(multithresh.__file__).parent.rglob("*.py"):
        code = path.read_text("utf-8")
        assert path.name == "cache.py" or not any(
            n in code for n in ("numba.core", "numba.cpython")
        )


@pytest.mark.full
def test_a_damaged_cache_is_made_anew(tmp_path):
    hits = "; from multithresh.backends._numba.counting import count_frames as loop"
    hits += "; print(len(loop.stats.cache_hits))"

    def run():
        return python(OTSU + hits, NUMBA_CACHE_DIR=str(tmp_path)).split()

    assert run() == ["4", "0"]
    for pattern, damage in [
        ("*.nbi", lambda _: b""),
        ("*.nbc", lambda x: x[:999] + bytes(999) + x[1998:]),
    ]:
        for path in tmp_path.rglob(pattern):
            path.write_bytes(damage(path.read_bytes()))
        assert run() == ["4", "0"]
    assert run() == ["4", "1"]


@pytest.mark.full
def test_the_cache_never_serves_the_code_for_another_dtype(tmp_path):
    def is_right(dtype, room=-1):
        code = f"""
            import resource, numpy as np, multithresh as mt
            resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))
            x = np.arange(-99, 99).astype("{dtype}")
            print((mt.classify(x, [20, 50]) == (x > 20) * 1 + (x > 50)).all())
        """
        return python(code, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1") == "True"

    assert is_right("uint32")
    for index in tmp_path.rglob("*.nbi"):
        index.write_bytes(b"")
    assert is_right("int32", room=8000)  # in which an index fits, and machine code does not
    assert is_right("int32")


@pytest.mark.full
def test_an_edit_compiles_only_the_loops_that_it_can_affect(tmp_path):
    copy = tmp_path / "multithresh"
    without_caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(multithresh.__file__).parent, copy, ignore=without_caches)
    code = f"""
        import sys; sys.path.insert(0, {str(tmp_path)!r})
        import numpy as np, multithresh as mt
        from multithresh.backends._numba import counting, runs
        mt.label(mt.binarize(np.uint8([1, 2, 9]), "mean"))
        print(len(counting.count_frames.stats.cache_hits), len(runs._join.stats.cache_hits))
    """

    def cache_hits_after_editing(name):
        with (copy / "backends/_numba" / name).open("a") as source:
            source.write("# edited\n")
        return python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    assert cache_hits_after_editing("runs.py") == "0 0"
    assert cache_hits_after_editing("runs.py") == "1 0"
    assert cache_hits_after_editing("level_loops.py") == "0 1"  # whose helpers count the frames


@pytest.mark.full
def test_a_change_in_a_helper_is_compiled_anew(tmp_path):
    copy = tmp_path / "multithresh"
    without_caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(multithresh.__file__).parent, copy, ignore=without_caches)
    code = f"""
        import sys; sys.path.insert(0, {str(tmp_path)!r})
        import numpy as np, multithresh as mt
        print(mt.grey(np.uint8([[200, 0, 0]]), backend="numba")[0])
    """
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == "60"
    with (copy / "backends/_records.py").open("a") as helper:
        helper.write("WHOLE_RED, WHOLE_BLUE = WHOLE_BLUE, WHOLE_RED\n")
    assert python(code, NUMBA_CACHE_DIR=str(tmp_path / "cache")) == "23"


@pytest.mark.full
def test_a_full_disk_fails_no_call(tmp_path):
    pytest.importorskip("resource")
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99)); "
    assert python(limit + OTSU, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1") == "4"


@pytest.mark.full
def test_compile_says_when_the_disk_has_kept_nothing(tmp_path):
    code = """
        import resource, sys
        from multithresh._cli import main
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
        sys.stderr = sys.stdout
        print(main(["compile", "otsu", "--dtype", "uint8"]))
    """
    said = python(code, NUMBA_CACHE_DIR=str(tmp_path), PYTHONDONTWRITEBYTECODE="1")
    assert "could not be kept in" in said
    assert "File too large" in said
    assert said.endswith("1")


@pytest.mark.full
def test_a_program_with_no_source_files_compiles_and_keeps_its_loops(tmp_path):
    package = Path(multithresh.__file__).parent

    def pack():
        with zipfile.ZipFile(tmp_path / "program.zip", "w") as archive:
            for source in package.rglob("*.py"):
                archive.write(source, source.relative_to(package.parent))

    def threshold_and_cache_hits():
        code = f"""
            import sys; sys.path.insert(0, {str(tmp_path / "program.zip")!r})
            {OTSU}
            from multithresh.backends._numba import counting
            print("program.zip" in counting.__file__, len(counting.count_frames.stats.cache_hits))
        """
        return python(code, NUMBA_CACHE_DIR="", XDG_CACHE_HOME=str(tmp_path)).split()

    pack()
    assert threshold_and_cache_hits() == ["4", "True", "0"]
    assert threshold_and_cache_hits() == ["4", "True", "1"]
    pack()  # another build may have other code
    assert threshold_and_cache_hits() == ["4", "True", "0"]


def test_a_numba_that_is_broken_leaves_the_other_backends():
    said = python("""
        import sys
        class Broken:
            def find_spec(name, *_):
                if name == "llvmlite":
                    raise OSError("a library is missing")
        sys.meta_path.insert(0, Broken)
        from multithresh._cli import main
        assert main(["backends"]) == 0
    """)
    assert "numba      unavailable: OSError: a library is missing" in said
    assert "array_api  available" in said


def test_a_free_threaded_python_has_a_cache_of_its_own(monkeypatch):
    monkeypatch.setattr(sys, "abiflags", "", raising=False)
    usual = cache._python_tag()
    monkeypatch.setattr(sys, "abiflags", "t")
    assert cache._python_tag() != usual


def test_a_folder_that_cannot_be_written_is_tried_once(tmp_path, monkeypatch):
    tried = []

    def refusing(path, *more, real=os.open):
        if "locked" in path:
            tried.append(path)
            raise PermissionError
        return real(path, *more)

    folders = [str(tmp_path / "locked"), str(tmp_path / "open")]
    monkeypatch.setattr(cache, "_list_folders", lambda: folders)
    monkeypatch.setattr(os, "open", refusing)
    assert cache.find_writable_folder.__wrapped__() == folders[1]
    assert len(tried) == 1
    assert os.listdir(folders[1]) == []


def test_without_the_compiler_numpy_gets_the_portable_kernels():
    code = f"{OTSU}; print('numba' in mt.available_backends())"
    assert python(code, NUMBA_DISABLE_JIT="1").split() == ["4", "False"]


@pytest.mark.full
def test_a_filled_cache_serves_a_copied_tree_that_is_read_only(tmp_path):
    def compiles(tree, code):
        command = [sys.executable, "-c", code]
        names = {"PYTHONPATH": str(tree), "NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(tmp_path)}
        done = subprocess.run(
            command, env=os.environ | names, cwd=tree, capture_output=True, check=True
        )
        return done.stderr.count(b"compiling")

    first = tmp_path / "first"
    second = tmp_path / "second"
    without_caches = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(multithresh.__file__).parent, first / "multithresh", ignore=without_caches)
    fill = (
        "from multithresh._cli import main; assert main('compile otsu --dtype uint8'.split()) == 0"
    )
    assert compiles(first, fill) == 1
    shutil.copytree(first, second, copy_function=shutil.copyfile)  # with new times
    use = f"""if True:
        import logging, os, sys, multithresh as mt
        from skimage import data
        def refusing(path, *more, real=os.open):  # as root, no folder is read-only
            if path.startswith({str(second)!r}):
                raise PermissionError
            return real(path, *more)
        os.open = refusing
        logging.basicConfig(level="INFO")
        assert mt.binarize(data.coins(), "otsu").sum() == (data.coins() > 107).sum()
        assert "numba.np.linalg" not in sys.modules  # which only compiling needs
    """
    assert compiles(second, use) == 0


@pytest.mark.parametrize("was_on", [True, False])
def test_the_collector_is_left_as_it_was_found(was_on):
    code = (
        f"import gc; {'' if was_on else 'gc.disable(); '}import multithresh as mt; "
        "mt.binarize([[1, 9]], 'otsu'); print(gc.isenabled())"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == str(was_on)


@pytest.mark.parametrize("shape", [(1, 363, 363), (2, 363, 363), (3, 364, 363)], ids=str)
def test_frames_that_are_counted_two_bytes_at_a_time(shape, rng):
    multithresh.set_num_threads(1)
    frames = rng.integers(0, 256, shape, np.uint8) // np.uint8([1, 2, 3])[: shape[0], None, None]
    counted = Frames(frames, batch_axis=0)
    expected = [np.bincount(frame.ravel(), minlength=256) for frame in frames]
    assert_array_equal(counted.tables(counted.levels()), expected)
