"""Redraw the layers paper's experiments on `camera`: python -m benchmarks.layers_paper OUT.png."""

import sys

import numpy as np
from matplotlib.figure import Figure
from skimage import data

import multithresh as mt

IMAGE = data.camera()
LAYERS = range(1, 8)


def psnr(approximation):
    return 10 * np.log10(255**2 / np.mean((IMAGE - approximation) ** 2))


def against_layers(axes):
    # A quantiser with 2**k free values is the most that k bits a pixel can give.
    optimal = [mt.quantize(IMAGE / 1, mt.threshold_multiotsu(IMAGE, 2**k)) for k in LAYERS]
    planes = [IMAGE // 2 ** (8 - k) * 2.0 ** (8 - k) + (2 ** (8 - k) - 1) / 2 for k in LAYERS]
    curves = {
        "optimal quantiser": [*map(psnr, optimal)],
        "layers, refined": [mt.decompose(IMAGE, k, refine=True).psnr[-1] for k in LAYERS],
        "bit planes": [*map(psnr, planes)],
        "layers, exact": mt.decompose(IMAGE, LAYERS[-1]).psnr,
        "layers, bisection": mt.decompose(IMAGE, LAYERS[-1], solver="bisection").psnr,
    }
    for name, curve in curves.items():
        axes.plot(LAYERS, curve, "o-", label=name, markersize=3)
        print(f"| {name} |", " | ".join(f"{value:.2f}" for value in curve), "|")
    axes.set(xlabel="layers, or bits a pixel", ylabel="PSNR (dB)")
    axes.legend(fontsize="small")


def against_search(axes):
    precisions = range(1, 11)
    for step in (1, 101, 1001, 10001):
        options = {"solver": "bisection", "subsample": step}
        curve = [mt.decompose(IMAGE, 1, precision=p, **options).psnr[0] for p in precisions]
        axes.plot(precisions, curve, "o-", label=f"1 pixel in {step}", markersize=3)
    axes.set(xlabel="precision (halvings)", ylabel="PSNR of one layer (dB)")
    axes.legend(fontsize="small")


def one_row(column):
    signal = IMAGE[256]
    layers = mt.decompose(signal, 5)
    for axes, k in zip(column, (1, 3, 5), strict=True):
        axes.plot(signal, color="#bbbbbb", linewidth=1)
        axes.plot(layers.reconstruct(k), linewidth=0.8)
        axes.set_title(f"row 256, first {k}: {layers.psnr[k - 1]:.1f} dB", fontsize="small")
        axes.set(xticks=[])


if __name__ == "__main__":
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    panels = figure.subplot_mosaic("abc;abd;abe")
    against_layers(panels["a"])
    against_search(panels["b"])
    one_row([panels[name] for name in "cde"])
    figure.savefig(sys.argv[1], dpi=90)
