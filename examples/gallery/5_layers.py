"""An image as a sum of layers.

Each layer has only two values, and describes what the layers before it have left out. The first
few layers already give a good likeness.
"""

import matplotlib.pyplot as plt
from skimage import data

import multithresh as mt

layers = mt.decompose(data.camera(), 4)

figure, (planes, sums) = plt.subplots(2, 4, figsize=(11, 6), layout="constrained")
for k in range(len(layers)):
    planes[k].imshow(layers.plane(k), cmap="gray")
    planes[k].set(title=f"layer {k + 1}", xticks=[], yticks=[])
    sums[k].imshow(layers.reconstruct(k + 1), cmap="gray", vmin=0, vmax=255)
    sums[k].set(title=f"the sum so far: {layers.psnr[k]:.1f} dB", xticks=[], yticks=[])
figure.savefig("layers.png")
