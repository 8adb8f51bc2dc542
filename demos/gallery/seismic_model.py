"""Make seismic.npy: sound speeds in m/s, every 12.5 m along x and down from the surface."""

from pathlib import Path

import numpy as np

x, depth = np.meshgrid(np.arange(201) * 12.5, np.arange(81) * 12.5, indexing="ij")
fold = 110 * np.exp(-(((x - 900) / 450) ** 2))
throw = 90 * (x > 1650 + 0.4 * depth)
age = depth + (fold - throw) * np.minimum(depth / 500, 1)
layer = np.searchsorted([220, 450, 640, 850], age)
speed = np.array([1600, 2100, 2700, 2300, 3500])[layer] + 0.2 * depth
np.save(Path(__file__).with_name("seismic.npy"), speed.astype(np.float32))
