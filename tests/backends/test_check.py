"""``backends --check`` must notice a fault in any kernel, on any form of input."""

import numpy as np
import pytest

import multithresh as mt
from multithresh._cli.commands.bench import make_scene
from multithresh.backends import _kernel_check, get_kernel
from multithresh.backends._outside import DOCUMENTED
from multithresh.backends._protocol import KERNELS


def faults_with(name, is_wrong, monkeypatch):
    """Check a backend whose kernel spoils its result's last row whenever `is_wrong` says so."""

    def kernel(*arguments):
        result = np.array(get_kernel("array_api", name)(*arguments))
        if is_wrong(*arguments):
            row = result.reshape(-1, result.shape[-1])[-1]
            row[...] = ~row if row.dtype.kind != "f" else 1.01 * row
        return result

    monkeypatch.setattr(_kernel_check, "KERNELS", [name])
    monkeypatch.setattr(
        _kernel_check,
        "PIXEL_KERNELS",
        {name} & set(_kernel_check.PIXEL_KERNELS),
    )
    monkeypatch.setattr(_kernel_check, "_BLOCKS", 20)
    mt.register_backend("planted", {name: kernel})
    return _kernel_check.find_faults("planted", make_scene(150, 208))


def test_every_kernel_has_a_row():
    assert sorted(_kernel_check.ROWS) == sorted(KERNELS)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_fault_in_any_kernel_is_named(name, monkeypatch):
    assert faults_with(name, lambda *_: False, monkeypatch) == []
    assert faults_with(name, lambda *_: True, monkeypatch) == [f"{name} differs on uint8"]


@pytest.mark.parametrize(
    ("name", "is_wrong", "sample"),
    [
        ("window_formula", lambda block, mask, *_: mask is not None, "a masked batch of uint8"),
        ("window_formula", lambda block, *_: block.dtype == np.float32, "float32"),
        ("window_formula", lambda *rest: rest[-1], "uint8"),
        ("pair_counts", lambda image, *_: image.dtype == np.uint16, "uint16"),
        ("histogram", lambda image, *_: len(image) > 1, "an unaligned batch of uint8"),
        ("compare", lambda image, _: image.ctypes.data % 16, "an unaligned batch of uint8"),
        ("smooth", lambda heights, *_: heights.ndim == 4, "volumes of uint8"),
        ("lookup", lambda image, *_: image.size > 40 * 4096, "a large batch of uint8"),
        ("compare", lambda image, _: image.max() < 1e-38, "subnormal float32"),
    ],
)
def test_a_fault_on_one_form_of_input_is_named(name, is_wrong, sample, monkeypatch):
    assert faults_with(name, is_wrong, monkeypatch) == [f"{name} differs on {sample}"]


def _formula_with_ties_above(block, *rest):
    threshold = get_kernel("array_api", "window_formula")(block, *rest[:5], False)
    return block[rest[3]] >= threshold if rest[5] else threshold


def _filter_with_ties_above(block, taps, border, core, shift):
    filtered = get_kernel("array_api", "window_filter")(block.astype(float), taps, border, core)
    return block[core] >= filtered + shift


TIES_ABOVE = {
    "compare": lambda image, thresholds: (thresholds <= image.T).T,
    "compare_surface": lambda image, s: image >= get_kernel("array_api", "interpolate")(image, s),
    "compare_filter": _filter_with_ties_above,
    "window_formula": _formula_with_ties_above,
}


@pytest.mark.parametrize("name", TIES_ABOVE)
def test_a_kernel_that_puts_ties_above_is_named(name, monkeypatch):
    monkeypatch.setattr(_kernel_check, "KERNELS", [name])
    mt.register_backend("planted", {name: TIES_ABOVE[name]})
    assert _kernel_check.find_faults("planted", make_scene(150, 208)) == [
        f"{name} differs on uint8"
    ]
