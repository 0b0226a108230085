"""An extension of mkdocstrings' parser, which shows parameters as our docstrings mean them."""

import itertools
from typing import Any

import griffe


class AsWritten(griffe.Extension):
    """Keeps parameters that share a description together, and leaves defaults to the signature.

    The parser would repeat the description, and take the first of some choices for the default.
    """

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Rewrite the parameters of one function."""
        for section in func.docstring.parsed if func.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                groups = itertools.groupby(section.value, lambda one: one.description)
                section.value = [_joined(list(group)) for _, group in groups]


def _joined(group: list[griffe.DocstringParameter]) -> griffe.DocstringParameter:
    names = ", ".join(one.name for one in group)
    first = group[0]
    annotation = first.annotation if len(group) == 1 else None
    return griffe.DocstringParameter(names, description=first.description, annotation=annotation)
