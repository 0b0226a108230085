"""Running the command line inside the test's process, and code in another."""

import contextlib
import io
import json
import os
import subprocess
import sys
import textwrap
import types

from multithresh._cli import main


def run(*arguments, expect=0):
    out, err = io.StringIO(), io.StringIO()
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
    command = [sys.executable, "-W", "error", "-c", textwrap.dedent(code)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
