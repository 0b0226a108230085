"""From what the user has painted to the examples that a recipe is learned from."""

from typing import Any, NamedTuple

import numpy as np
from napari.layers import Shapes
from skimage.draw import polygon2mask

from .job import Job


class Corrections(NamedTuple):
    """A mask that has been painted on, and the slices in which that was done."""

    image: Any
    labels: Any
    slices: set[tuple[int, ...]]

    def examples(self, job: Job, layers: Any) -> tuple[list, list, list]:
        """Return the frames, their truths and where those are complete, as `learn` takes them."""
        inside = self._outlined(layers)
        images, truths, masks = [], [], []
        places = {repr(job.place_of(at)): job.place_of(at) for at in sorted(self.slices)}
        for place in places.values():
            truth = np.asarray(self.labels.data[place]) > 0  # a copy, as painting may go on
            is_mended = np.zeros(truth.shape, bool)
            for at in self.slices:
                if job.place_of(at) == place:
                    is_mended[... if job.depth is None else at[job.depth]] = inside
            images.append(job.data[place])
            truths.append(truth)
            masks.append(is_mended)
        return images, truths, masks

    def _outlined(self, layers: Any) -> np.ndarray | bool:
        """Return the pixels of a slice in any visible rectangle or polygon, or True if none is."""
        found = []
        for shapes in (layer for layer in layers if isinstance(layer, Shapes) and layer.visible):
            for corners, kind in zip(shapes.data, shapes.shape_type, strict=True):
                if kind in ("rectangle", "polygon"):
                    own = [
                        self.labels.world_to_data(shapes.data_to_world(at))[-2:] for at in corners
                    ]
                    found.append(polygon2mask(self.labels.data.shape[-2:], own))
        return np.any(found, axis=0) if found else True
