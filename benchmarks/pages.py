"""Writing measured tables into the manual, between markers."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def show(page, name, text, write):
    """Print a table, and if asked to `write`, put it after ``<!-- name -->`` in the manual."""
    print(text, end="\n\n")
    if not write:
        return
    path = DOCS / page
    pattern = re.compile(f"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    content, found = pattern.subn(lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text("utf-8"))
    assert found == 1, f"{page} has no place for {name}"
    path.write_text(content, "utf-8")
