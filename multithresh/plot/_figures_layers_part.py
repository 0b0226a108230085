"""The figure of a decomposition."""

import numpy as np

from .._methods.layers_result import Layers
from ._panels import LINE, Figure, show, thinned, titled

_MOST_LAYERS = 6


def layers(decomposition: Layers, *, title: str = "Layers") -> Figure:
    """Draw the first six planes and approximations, and the PSNR after every layer.

    Parameters
    ----------
    decomposition : Layers
        From `multithresh.decompose` or `multithresh.load_layers`.
    title : str
        Shown as plain text.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from skimage import data
    >>> layers(mt.decompose(data.camera(), 2)).axes[2].get_title()
    'first 1: 19.2 dB'
    """
    shown = min(len(decomposition), _MOST_LAYERS)
    figure = titled(title, (2.4 * shown + 3.6, 5.2))
    pictures, side = figure.subfigures(1, 2, width_ratios=[2.4 * shown, 3.6])
    whole = thinned(decomposition.reconstruct())
    for k, (above, below) in enumerate(pictures.subplots(2, shown, squeeze=False).T):
        values = f"{decomposition.low[k]:.3g} or {decomposition.high[k]:.3g}"
        show(above, decomposition.plane(k), f"plane {k}: {values}", vmin=0, vmax=1)
        caption = f"first {k + 1}: {decomposition.psnr[k]:.1f} dB"
        show(below, decomposition.reconstruct(k + 1), caption, vmin=whole.min(), vmax=whole.max())
    curve = side.subplots()
    curve.plot(np.arange(len(decomposition)) + 1, decomposition.psnr, "o-", color=LINE)
    curve.set(xlabel="layers", ylabel="PSNR (dB)")
    curve.xaxis.get_major_locator().set_params(integer=True)
    curve.grid(alpha=0.3)
    return figure
