"""Which mask or truth goes with each input. "Pairing files" in docs/cli.md states the rule."""

import os
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from ..._files.mark import mark_of
from ..._files.model import RefusedError
from ..._files.paths import suffix_of
from ..settings import Settings
from .listing import Listing, identity, is_folder

_MASK_TAG = "_mask"
_TRUTH_TAG = "_gt"
_LABEL_TAGS = "_cp_masks", "_masks", "_labels"  # Cellpose's, and other tools'
# The tags of each flag's own files.
_TAGS = {"--mask": (_MASK_TAG,), "--truth": (_TRUTH_TAG,), "--labels": _LABEL_TAGS}


class Partners:
    """The one file that ``--mask``, ``--truth`` or ``--labels`` names, or a folder's images."""

    def __init__(self, flag: str, path: Path, settings: Settings, sources: Sequence[Path]) -> None:
        self.flag = flag
        self.path = path
        self.is_folder = is_folder(path)
        if self.is_folder:
            self.files = Listing(settings.recursive, None).images(path)
        else:
            self.files = [path]
        self._names = {name for file in self.files for name in _names_served(file)}
        self._is_truth = flag == "--truth"
        self._tags = _TAGS[flag]
        self._by_place: dict[tuple[str, ...], list[Path]] = defaultdict(list)
        self._owners: dict[Path, set[Path]] = {}  # the folders of each file's highest inputs
        if not self.is_folder:
            return
        for file in self._candidates(settings, sources):
            subfolders = file.parent.relative_to(path).parts
            for name in _names_served(file):
                self._by_place[*subfolders, name].append(file)

        # A file that several inputs come to belongs to those that lie highest in the tree.
        claims = defaultdict(set)
        for source in sources:
            for file in self._nearest(source):
                claims[file].add(_absolute(source).parent)
        for file, folders in claims.items():
            depth = min(len(folder.parts) for folder in folders)
            self._owners[file] = {folder for folder in folders if len(folder.parts) == depth}

    def find(self, source: Path, note: Callable[[str], None]) -> Path:
        """Return an input's partner, or say why it has none."""
        if not self.is_folder:
            return self.path
        found = self._nearest(source)
        if not found:
            missing = f"{self.flag} has no file with the name of {source.name}"
            if _shared_name(source) in self._names:
                missing += " that can be its own: one is an input, the other flag's, or elsewhere"
            raise RefusedError(missing)
        if len(found) > 1:
            raise RefusedError(f"{self.flag} could mean {found[0]} or {found[1]}")
        (file,) = found
        self._check_owner(file, source, note)
        if self._is_truth and not _has_tag(file, self._tags) and mark_of(file):
            self._check_our_own(file, source, note)
        return file

    def _candidates(self, settings: Settings, sources: Sequence[Path]) -> list[Path]:
        """Return the files that are no inputs, and are not meant for the other flag."""
        if self.flag != "--mask":
            other_flag, other_tags = settings.mask, _TAGS["--mask"]
        elif settings.label_images:
            other_flag, other_tags = settings.label_images, _TAGS["--labels"]
        else:
            other_flag, other_tags = settings.truth, _TAGS["--truth"]
        inputs = set(map(identity, sources))
        files = [file for file in self.files if identity(file) not in inputs]
        # Where an image has both, the two tags mean different things.
        own = [file for file in files if _has_tag(file, self._tags)]
        tagged = {name for file in own for name in _names_served(file)}
        others = [file for file in files if _has_tag(file, other_tags)]
        has_both = any(tagged & _names_served(file) for file in others)
        taken = {file for file in others if has_both or _lies_in(file, other_flag)}
        return [file for file in files if file not in taken]

    def _nearest(self, source: Path) -> list[Path]:
        """Return the best namesakes in the longest subfolder with which an input's path ends."""
        folders = _absolute(source).parent.parts
        for start in range(len(folders) + 1):
            namesakes = self._by_place.get((*folders[start:], _shared_name(source)))
            if namesakes:
                tagged = [file for file in namesakes if _has_tag(file, self._tags)]
                alike = [file for file in namesakes if _stem(file) == _stem(source)]
                masks = [file for file in namesakes if not _has_tag(file, _LABEL_TAGS)]
                return tagged or alike or masks or namesakes
        return []

    def _check_owner(self, file: Path, source: Path, note: Callable[[str], None]) -> None:
        """See to it that a file which inputs in several folders come to is not borrowed."""
        if _absolute(source).parent not in self._owners[file]:
            raise RefusedError(f"{self.flag} has no file for it: {file} is that of another input")
        if len(self._owners[file]) == 1:
            return
        if self.flag != "--mask":
            what = self.flag.removeprefix("--")
            raise RefusedError(f"{file} cannot be the {what} of inputs in several folders")
        note(f"{file} is also the mask of its namesakes in other folders")

    def _check_our_own(self, file: Path, source: Path, note: Callable[[str], None]) -> None:
        """Refuse an earlier result among the images. One that lies apart may be meant."""
        if _lies_in(source, self.path):
            raise RefusedError(f"--truth has no file for it: {file} was written by multithresh")
        note(f"its truth {file} was written by multithresh")


def is_partner(path: Path, *named: Path | None) -> bool:
    """Test for an input that one of these flags names, or that is tagged in its folder."""
    is_tagged = _names_served(path) != {_stem(path)}
    if is_tagged and any(_lies_in(path, own) for own in named):
        return True
    return any(identity(path) == identity(own) for own in named if own)


def _lies_in(path: Path, place: Path | None) -> bool:
    """Test whether a file is another, or lies somewhere below a folder."""
    if place is None:
        return False
    return Path(os.path.realpath(path.parent), path.name).is_relative_to(os.path.realpath(place))


def _absolute(path: Path) -> Path:
    """Return a path from the root, without following its links."""
    return Path(os.path.abspath(path))


def _stem(path: Path) -> str:
    """Return a file's name without its suffix, which may have two parts."""
    return path.name[: len(path.name) - len(suffix_of(path))].removesuffix(".ome")


def _has_tag(path: Path, tags: tuple[str, ...]) -> bool:
    """Test whether a file's name ends in any of some tags, such as ``_gt``."""
    return _stem(path).endswith(tags)


def _shared_name(path: Path) -> str:
    """Return what an image, its mask and its truth are all called."""
    return _stem(path).removesuffix(_TRUTH_TAG).removesuffix(_MASK_TAG)


def _names_served(path: Path) -> set[str]:
    """Return the names of the images whose partner a file may be. Labels may be an image too."""
    stem = _stem(path)
    without_tags = [stem.removesuffix(tag) for tag in _LABEL_TAGS if stem.endswith(tag)]
    return {_shared_name(path), *without_tags[:1]}
