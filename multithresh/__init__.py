"""Fast, exact image thresholding on NumPy, CuPy, Dask, PyTorch and JAX arrays.

>>> import multithresh as mt
>>> from skimage import data
>>> image = data.coins()
>>> mt.threshold_kohler(image)
np.uint8(112)
>>> mt.binarize(image, "auto").shape
(303, 384)
"""

from . import _old_pickles  # noqa: F401

TYPE_CHECKING = False  # type checkers take it as True, and `typing` takes time to import

if TYPE_CHECKING:
    from ._api import *  # noqa: F403
    from ._api import __version__ as __version__
else:
    # The names come at their first use, so that the command is ready for Ctrl-C before NumPy loads.
    def __getattr__(name: str) -> object:
        if name in ("__all__", "__version__") or not name.startswith("_"):
            from ._base.collector import pause_collector

            with pause_collector():
                from . import _api
            names = (*_api.__all__, "__all__", "__version__")
            globals().update({key: getattr(_api, key) for key in names})
        if name not in globals():
            raise AttributeError(f"module 'multithresh' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
