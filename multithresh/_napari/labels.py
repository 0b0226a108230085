"""The labels layers that show the masks."""

import itertools
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from napari.utils.transforms import CompositeAffine

_COLOURS = "#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#d55e00"
_SMALLEST_SIDE = 1024  # pixels, at which a pyramid ends
_HELD = 2**26  # pixels of a reduced mask that are worked out in advance


def as_labels(mask: Any, is_multiscale: bool) -> Any:
    """Return a layer's data. This may take long, so that the viewer's thread need not."""
    if mask.dtype != bool:
        labels = mask
    elif isinstance(mask, np.ndarray):
        labels = mask.view(np.uint8)
    else:
        labels = mask.astype(np.uint8)
    if not is_multiscale:
        return labels
    levels = [labels]
    while len(levels) == 1 or max(levels[-1].shape[-2:]) > _SMALLEST_SIDE:
        half = levels[-1][..., ::2, ::2]
        levels.append(np.asarray(half) if math.prod(half.shape) <= _HELD else half)
    return levels


class MaskLayers:
    """Keeps one labels layer for each image. One that the user renames or paints on is theirs."""

    def __init__(self, viewer: Any, on_paint: Callable[[Any, Any], None]) -> None:
        self._viewer = viewer
        self._on_paint = on_paint
        self._colours = itertools.cycle(_COLOURS)
        self._layers: weakref.WeakKeyDictionary[Any, Any] = weakref.WeakKeyDictionary()

    def show(self, image: Any, level: int | None, data: Any, is_numbered: bool) -> Any:
        """Put the objects of one of an image's levels over that image, and return their layer."""
        layer: Any = self._layers.get(image)
        if layer in self._viewer.layers:
            was_numbered = layer.dtype != np.uint8
            if layer.ndim != image.ndim or was_numbered != is_numbered:
                self._viewer.layers.remove(layer)
        if layer in self._viewer.layers:
            layer.data = data
            self.place(image, level)
            return layer
        details: dict[str, Any] = {"multiscale": level is not None, "opacity": 0.5}
        if is_numbered:
            details["name"] = f"{image.name} objects"
        else:
            details["name"] = f"{image.name} mask"
            details["colormap"] = {0: "transparent", None: next(self._colours)}
        layer = self._viewer.add_labels(data, **details, **_placement(image, level))
        self._layers[image] = layer
        source = weakref.ref(image)

        def give_up(event: Any) -> None:
            image = source()
            if image is not None and self._layers.get(image) is layer:
                del self._layers[image]
            if image is not None and event.type == "paint":
                self._on_paint(image, layer)

        layer.events.name.connect(give_up)
        layer.events.paint.connect(give_up)
        return layer

    def place(self, image: Any, level: int | None) -> None:
        """Move an image's mask to where the image lies."""
        layer = self._layers.get(image)
        if layer is not None and layer.ndim == image.ndim:
            for name, value in _placement(image, level).items():
                setattr(layer, name, value)


def _placement(image: Any, level: int | None) -> dict[str, Any]:
    """Return where a level of an image lies. Its larger pixels have their centres further in."""
    factors = image.downsample_factors[level or 0]
    turned = {"rotate": image.rotate, "shear": image.shear}
    to_world = CompositeAffine(image.scale, image.translate, **turned)
    return {
        "scale": image.scale * factors,
        "translate": to_world((factors - 1) / 2),
        "affine": image.affine.affine_matrix,
        "units": image.units,
        **turned,
    }
