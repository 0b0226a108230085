"""The file in a folder of masks or truths that goes with an input, by its name."""

import itertools
import operator
import os
from collections import defaultdict
from pathlib import Path

from ..._files._model import RefusedError
from ..._files._names import suffix_of
from ._listing import Listing, identity, is_folder

_TAGS = {"--mask": "_mask", "--truth": "_gt"}


class Partners:
    """The images of the folder that a flag names, or its one file."""

    def __init__(self, flag: str, path: Path, recursive: bool) -> None:
        self.flag, self.path, self.is_folder = flag, path, is_folder(path)
        self.files = list(Listing(recursive, None).images(path)) if self.is_folder else [path]
        self._by_name = defaultdict(list)
        for file in self.files:
            self._by_name[_untagged(_stem(file))].append(file)

    def of(self, source: Path) -> Path:
        """Return an input's partner. Of several, like folders and then the flag's tag decide."""
        if not self.is_folder:
            return self.path
        namesakes = self._by_name[_untagged(_stem(source))]
        others = [file for file in namesakes if identity(file) != identity(source)]
        if not others:
            raise RefusedError(f"{self.flag} has no file with the name of {source.name}")

        def rank(file: Path) -> tuple[int, bool, bool]:
            folders = [Path(os.path.abspath(path)).parent.parts[::-1] for path in (file, source)]
            shared = sum(itertools.takewhile(bool, map(operator.eq, *folders)))
            return shared, _stem(file).endswith(_TAGS[self.flag]), _stem(file) == _stem(source)

        ranks = {file: rank(file) for file in others}
        highest = max(ranks.values())
        best = [file for file in others if ranks[file] == highest]
        if len(best) > 1:
            raise RefusedError(f"{self.flag} could mean {best[0]} or {best[1]}")
        return best[0]


def is_partner(path: Path, *folders: Path | None) -> bool:
    """Test for a tagged file among the inputs that is also in a folder of masks or truths."""
    parents = Path(os.path.abspath(path)).parents
    is_tagged = _untagged(_stem(path)) != _stem(path)
    return is_tagged and any(Path(os.path.abspath(own)) in parents for own in folders if own)


def _stem(path: Path) -> str:
    return path.name[: len(path.name) - len(suffix_of(path))].removesuffix(".ome")


def _untagged(stem: str) -> str:
    return stem.removesuffix("_gt").removesuffix("_mask")
