"""The functions of the multi-layer representation."""

import os

import numpy as np

from .._base import checks
from .._base.annotations import Integer, Real, gives_for_numpy
from .._base.array_types import AnyArray
from .._base.messages import Argument, compose
from .._dispatch.frames import Frames
from .._methods.layers import LOSSES, Derivative, Goal, decompose_frame
from .._methods.layers_result import MAX_LAYERS, Layers, read_layers

SOLVERS = ("exact", "bisection")
MAX_REFINED_LAYERS = 16
_USUAL_PSNR = 40


@gives_for_numpy
def decompose(
    image: AnyArray,
    layers: Integer | None = None,
    *,
    psnr: Real | None = None,
    solver: str = "exact",
    loss: str | Derivative = "squared",
    refine: bool = False,
    data_range: Real | None = None,
    precision: Integer = 10,
    subsample: Integer = 1,
    mask: AnyArray | None = None,
    max_levels: Integer = 65536,
    backend: str | None = None,
) -> Layers:
    """Approximate an image by a sum of two-valued layers.

    The first layer replaces each pixel by one of two values, and each further layer does the
    same to what is left. All are fitted on the histogram, so no residual image is made.

    Parameters
    ----------
    image, mask, max_levels, backend
        As in `threshold_kohler`, except that NaN and infinities are refused unless masked.
    layers : int, optional
        How many layers, up to 64, or 16 with `refine`. There are fewer if nothing is left.
    psnr : float, optional
        Instead of `layers`: take the fewest that reach this many dB. With neither, 40.
    solver : {"exact", "bisection"}
        Find each layer's best split, or follow the paper's search for the zero of its f(θ).
    loss : {"squared", "absolute", "huber"} or callable
        What each class's value minimises. Huber's loss bends at 1.345 robust standard
        deviations of what is left before each layer. A callable takes an array of errors and
        returns the derivative of an even, convex loss.
    refine : bool
        Then fit all layers together, by least squares whatever the `loss`. The PSNR of the
        whole is never worse, but its first layers need no longer be the best ones.
    data_range : float, optional
        The peak of the PSNR: by default 255 for 8-bit images, else the image's range.
    precision : int
        How often the bisection halves its interval, from 1 to 64.
    subsample : int
        The bisection looks at every `subsample`-th pixel. Class values still use them all.

    Returns
    -------
    Layers
        It holds one byte a pixel for up to 8 layers, in the image's array type.

    Warns
    -----
    UserWarning
        If `psnr` is out of reach.

    References
    ----------
    .. [1] A. Abadpour and S. Kasaei, "Multi-layer representation of grayscale images and its
       generalization".

    Examples
    --------
    >>> from skimage import data
    >>> mt.decompose(data.camera(), psnr=30).psnr.round(2)
    array([19.24, 24.63, 28.62, 32.65])
    """
    frames = Frames(image, mask, None, backend)
    most, psnr = _check_goal(layers, psnr, refine)
    precision = checks.integer("precision", precision, 1, 64)
    subsample = checks.integer("subsample", subsample, 1)
    is_exact = checks.choice("solver", solver, SOLVERS) == "exact"
    if is_exact and subsample > 1:
        needs = Argument(f"subsample={subsample}"), " needs ", Argument("solver='bisection'")
        raise ValueError(compose(*needs, f", got {solver!r}"))
    if not callable(loss):
        name = compose(Argument("loss"), in_python=", if not callable,")
        checks.choice(name, loss, LOSSES)
    if data_range is not None:
        data_range = checks.number("data_range", data_range, 0, np.finfo(float).max, above=True)
    elif frames.eight_bit:
        data_range = 255

    goal = Goal(most, psnr, data_range, refine)
    halvings = None if is_exact else precision
    return decompose_frame(frames, max_levels, goal, loss, halvings, subsample, backend)


def _check_goal(
    layers: Integer | None, psnr: Real | None, refine: bool
) -> tuple[int, float | None]:
    """Return the most layers that may be fitted, and any PSNR at which to stop."""
    most = MAX_REFINED_LAYERS if refine else MAX_LAYERS
    if layers is None and psnr is None:
        return most, _USUAL_PSNR
    if layers is None:
        return most, checks.number("psnr", psnr, 0, above=True)
    if psnr is not None:
        given = Argument(f"layers={layers!r}"), " and ", Argument(f"psnr={psnr!r}")
        raise ValueError(compose("give one of the two, not both: got ", *given))
    name = compose(Argument("layers"), " with ", Argument("refine=True")) if refine else "layers"
    return checks.integer(name, layers, 1, most), None


def load_layers(path: str | os.PathLike[str]) -> Layers:
    """Read what `Layers.save` wrote, in this or any earlier release.

    Parameters
    ----------
    path : path
        The ``.npz`` file. Nothing in it is unpickled.

    Returns
    -------
    Layers
        Its planes and reconstructions are NumPy arrays.

    Raises
    ------
    ValueError
        If the file is truncated, foreign, inconsistent or of a newer format; it says which.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     mt.decompose([0, 2, 10, 12]).save(f"{folder}/layers.npz")
    ...     mt.load_layers(f"{folder}/layers.npz").reconstruct()
    array([ 0.,  2., 10., 12.])
    """
    return read_layers(path, lambda shape: None)
