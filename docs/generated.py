"""Gather the site's pages in build/pages, with the gallery and the list of functions."""

import ast
import importlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "build" / "pages"
MODULES = "multithresh", "multithresh.plot", "multithresh.backends"
# What lies beside docs/ in a clone, and its name on the site.
MOVED = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
    "LICENSE": "LICENSE.txt",
}


def gather(folder: Path) -> None:
    """Copy and make the pages, with their links as they are on the site."""
    shutil.copytree(ROOT / "docs", folder, ignore=shutil.ignore_patterns("*.py", "__pycache__"))
    for in_clone, on_site in MOVED.items():
        shutil.copy(ROOT / in_clone, folder / on_site)
    for page in folder.glob("*.md"):
        text = re.sub(r"\]\((docs|\.\.)/", "](", page.read_text("utf-8"))
        for in_clone, on_site in (MOVED | {"examples/gallery": "gallery.md"}).items():
            text = text.replace(f"]({in_clone}", f"]({on_site}")
        page.write_text(text, "utf-8")
    (folder / "gallery").mkdir()
    for name, content in {"reference.md": _reference(), **_gallery()}.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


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


if __name__ == "__main__":
    shutil.rmtree(PAGES, ignore_errors=True)
    gather(PAGES)
