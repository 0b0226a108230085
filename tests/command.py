"""Running the command line inside the test's process, and code in another."""

import contextlib
import io
import json
import os
import subprocess
import sys
import textwrap
import types
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from multithresh._cli import main


def not_on_windows(what_it_lacks):
    return pytest.mark.skipif(sys.platform == "win32", reason=f"Windows has no {what_it_lacks}")


def symlink(target, name):
    """Make a link, or skip the test. Windows needs a privilege for it, and Wine only pretends."""
    is_folder = (Path(name).parent / target).is_dir()
    try:
        os.symlink(Path(target), name, target_is_directory=is_folder)
    except OSError:
        if sys.platform != "win32":
            raise
    if not os.path.islink(name):
        pytest.skip("no symbolic link can be made here")


def run(*arguments, expect=0):
    out = io.StringIO()
    err = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
    assert status == expect, err.getvalue()
    records = [json.loads(line) for line in out.getvalue().splitlines() if "--json" in arguments]
    return types.SimpleNamespace(out=out.getvalue(), err=err.getvalue(), records=records)


def python(code, **environment):
    """Run code in a new process, and return what it prints."""
    filters = "-W", "error", "-W", "ignore::DeprecationWarning", "-W", "ignore::FutureWarning"
    command = [sys.executable, *filters, "-c", textwrap.dedent(code)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def save(name, pixels, **options):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(name, **options)


def load(name):
    with Image.open(name) as image:
        return np.asarray(image)


def tree(folder):
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()
    }
