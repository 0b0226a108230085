"""Run a module on the stand-in for CuPy: python -m tests.backends.cuda.emulated MODULE ARGS..."""

import runpy
import sys

from tests.backends.cuda import stand_in

if __name__ == "__main__":
    del sys.argv[0]
    with stand_in.installed():
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
