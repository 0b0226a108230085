"""A plugin by which pydicom decodes lossless and deep JPEGs with imagecodecs."""

from typing import Any

from pydicom import uid
from pydicom.pixels import get_decoder

_LS = uid.JPEGLSLossless, uid.JPEGLSNearLossless
_DEEP = uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit

DECODER_DEPENDENCIES = dict.fromkeys(_LS + _DEEP, ("imagecodecs",))


def register() -> None:
    """Offer this module to pydicom."""
    for syntax in DECODER_DEPENDENCIES:
        get_decoder(syntax).add_plugin("multithresh", (__name__, "decode"))


def is_available(syntax: str) -> bool:
    """Answer pydicom's question."""
    return syntax in DECODER_DEPENDENCIES


def decode(data: bytes, runner: Any) -> bytearray:
    """Return a frame's samples, in the colours that they are stored in."""
    import imagecodecs

    if not data.rstrip(b"\0\xff").endswith(b"\xff\xd9"):  # libjpeg would make up the rest
        raise ValueError("the frame has no end")
    if runner.transfer_syntax in _LS:
        samples = imagecodecs.jpegls_decode(data)
    elif runner.samples_per_pixel == 1:
        samples = imagecodecs.jpeg8_decode(data)
    else:
        samples = imagecodecs.jpeg8_decode(data, colorspace="RGB", outcolorspace="RGB")
    runner.set_option("planar_configuration", 0)
    runner.set_option("bits_allocated", 8 * samples.itemsize)
    return bytearray(samples.tobytes())
