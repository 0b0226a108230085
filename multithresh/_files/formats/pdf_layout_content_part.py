"""What a page's instructions draw, as pikepdf reads them."""

from collections.abc import Iterator
from typing import NamedTuple

import pikepdf
from pikepdf import Dictionary, Object, Page, Stream

from ..model import RefusedError, UnreadableError

DEEPEST = 15  # forms within forms

# A viewer unfolds a form each time that it is drawn, so a few that draw each other fill the memory.
# Unfolded, a page may have so many bytes, or so many times its own.
_MOST_BYTES, _MOST_GROWTH = 2**21, 64
_BYTES_OF_A_CALL = 100


class EndlessError(RefusedError):
    """A page cannot be drawn in reasonable time."""


class Drawn(NamedTuple):
    """An image, and the names that lead to it from the page, through any forms."""

    names: tuple[str, ...]
    image: Stream

    @property
    def size(self) -> tuple[int, int]:
        """Its columns and rows."""
        return int(self.image.Width), int(self.image.Height)


class Content:
    """The images of a page in the order in which it draws them, and the names that it uses."""

    def __init__(self, page: Page, number: int) -> None:
        self.used: set[str] = set()
        self._endless = EndlessError(
            f"page {number + 1} has forms that draw each other without end"
        )
        self._calls: dict[object, list[tuple[str, Object]]] = {}  # of each stream
        self._unfolded: dict[object, int] = {}
        self._own_bytes = 0
        streams = [page.obj, *_appearances(page)]
        unfolded = sum(self._unfold(stream, page.resources, 0) for stream in streams)
        if unfolded > max(_MOST_BYTES, _MOST_GROWTH * self._own_bytes):
            raise self._endless
        self.images = list(self._images(page.obj, ()))

    @property
    def weight(self) -> int:
        """The bytes that its instructions and its images take."""
        return self._own_bytes + sum(int(one.image.get("/Length", 0)) for one in self.images)

    def _unfold(self, holder: Object, inherited: Object, depth: int) -> int:
        """Return the bytes of a page or a form, with those of all that it calls, each time."""
        key = holder.objgen
        if depth > 2 * DEEPEST:  # as a form that draws itself soon is
            raise self._endless
        if key not in self._unfolded:
            resources = holder.get("/Resources", inherited)
            if key not in self._calls:
                self._calls[key] = list(self._called(holder, resources))
            own = _length(holder)
            self._own_bytes += own
            forms = (one for _, one in self._calls[key] if one.get("/Subtype") != "/Image")
            inside = (_BYTES_OF_A_CALL + self._unfold(one, resources, depth + 1) for one in forms)
            self._unfolded[key] = own + sum(inside)
        return self._unfolded[key]

    def _called(self, holder: Object, resources: Object) -> Iterator[tuple[str, Object]]:
        """Yield the images and forms by their names, and with no name the patterns and masks."""
        for operands, operator in pikepdf.parse_content_stream(holder, "Do scn SCN gs"):
            name = operands[-1] if len(operands) else None
            if not isinstance(name, pikepdf.Name):
                continue
            if str(operator) == "Do":
                drawn = resources.get("/XObject", {}).get(name)
                if not isinstance(drawn, Stream):
                    raise UnreadableError("the PDF is damaged: a page has lost an image")
                self.used.add(str(name))
                yield str(name), drawn
                continue
            if str(operator) == "gs":
                mask = resources.get("/ExtGState", {}).get(name, {}).get("/SMask")
                drawn = mask.get("/G") if isinstance(mask, Dictionary) else None
            else:
                drawn = resources.get("/Pattern", {}).get(name)
            if isinstance(drawn, Stream):
                yield "", drawn

    def _images(self, holder: Object, above: tuple[str, ...]) -> Iterator[Drawn]:
        for name, drawn in self._calls[holder.objgen]:
            if drawn.get("/Subtype") == "/Image":
                yield Drawn((*above, name), drawn)
            elif name and len(above) < DEEPEST:
                yield from self._images(drawn, (*above, name))


def _length(holder: Object) -> int:
    streams = holder if isinstance(holder, Stream) else holder.get("/Contents", ())
    streams = [streams] if isinstance(streams, Stream) else streams
    return sum(len(one.read_bytes()) for one in streams if isinstance(one, Stream))


def _appearances(page: Page) -> Iterator[Object]:
    """Yield the forms by which a page's annotations are drawn."""
    for annotation in filter(None, page.obj.get("/Annots", ())):
        normal = annotation.get("/AP", {}).get("/N")
        states = [one for _, one in normal.items()] if isinstance(normal, Dictionary) else [normal]
        yield from (one for one in states if isinstance(one, Stream))
