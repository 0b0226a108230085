"""MkDocs' hook, which makes three pages: the home page, the gallery and the list of functions."""

import ast
import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
MODULES = "multithresh", "multithresh.plot", "multithresh.backends"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the pages, and the gallery's pictures."""
    made = {"index.md": _home(), "reference.md": _reference(), **_gallery()}
    made["LICENSE.txt"] = (ROOT / "LICENSE").read_bytes()
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def _home() -> str:
    readme = (ROOT / "README.md").read_text("utf-8")
    for in_clone, on_site in ("docs/", ""), ("examples/gallery", "gallery.md"):
        readme = readme.replace(f"]({in_clone}", f"]({on_site}")
    return readme.replace("](LICENSE)", "](LICENSE.txt)")


def _reference() -> str:
    parts = ["# Functions and classes"]
    for module in MODULES:
        names = importlib.import_module(module).__all__
        functions_first = sorted(names, key=lambda name: (name[0].isupper(), name))
        parts += [f"## {module}", *(f"::: {module}.{name}" for name in functions_first)]
    return "\n\n".join(parts)


def _gallery() -> dict[str, str | bytes]:
    """Run each script, and show its docstring, its picture and its code."""
    parts = ["# Gallery", "These scripts are in `examples/gallery`. They need scikit-image."]
    pictures: dict[str, str | bytes] = {}
    for script in sorted(ROOT.glob("examples/gallery/*.py")):
        with tempfile.TemporaryDirectory() as folder:
            headless = os.environ | {"MPLBACKEND": "agg"}
            subprocess.run([sys.executable, script], cwd=folder, env=headless, check=True)
            (picture,) = Path(folder).iterdir()
            pictures[f"gallery/{picture.name}"] = picture.read_bytes()
        source = script.read_text("utf-8")
        title, _, text = str(ast.get_docstring(ast.parse(source))).partition(".\n\n")
        code = source.split('"""\n\n', 1)[1]
        parts += [
            f"## {title}",
            text,
            f"![{title}](gallery/{picture.name})",
            f"```python\n{code}```",
        ]
    return {"gallery.md": "\n\n".join(parts), **pictures}
