"""Arguments of scikit-image's functions that mean nothing here, and what to do instead."""

_INSTEAD = {
    "initial_guess": "the search starts at the mean; leave pixels out with mask=",
    "iter_callback": "use plot.method to see the histogram and the threshold",
    "return_all": "the lowest is returned; use try_all for other thresholds",
    "cval": "pad the image yourself, or leave pixels out with mask=",
}


def refuse(**given: object) -> None:
    """Refuse any of these arguments that is not None."""
    for name, value in given.items():
        if value is not None:
            raise TypeError(f"{name}={value!r} has no meaning here: {_INSTEAD[name]}")
