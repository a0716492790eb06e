"""Structural similarity (Wang et al. 2004), with a uniform 7×7 window and the sample covariance."""

import numpy as np
from numpy.typing import NDArray

Planes = NDArray[np.float64]

WINDOW = 7
_C1, _C2 = 0.01**2, 0.03**2


def similarity(one: Planes, other: Planes, data_range: float) -> Planes:
    """For (planes, y, x), the SSIM of each window that lies inside. It is NaN if the window holds a NaN."""
    # A variance is a difference of squares, in which a large offset would leave no digits.
    offset = np.fmin.reduce(one, axis=(1, 2), keepdims=True)
    x, y = (one - offset) / data_range, (other - offset) / data_range
    mean_x, mean_y = _means(x), _means(y)
    unbiased = WINDOW**2 / (WINDOW**2 - 1)
    variances = unbiased * (_means(x * x + y * y) - mean_x**2 - mean_y**2)
    covariance = unbiased * (_means(x * y) - mean_x * mean_y)
    mean_x += offset / data_range
    mean_y += offset / data_range
    luminance = (2 * mean_x * mean_y + _C1) / (mean_x**2 + mean_y**2 + _C1)
    return luminance * (2 * covariance + _C2) / (variances + _C2)


def _means(planes: Planes) -> Planes:
    """Plain sums. A filter's running sum would carry a NaN, or a huge value's error, along the whole row."""
    for _ in range(2):
        length = max(planes.shape[2] - WINDOW + 1, 0)
        sums = planes[..., :length].copy(order="K")
        for shift in range(1, WINDOW):
            sums += planes[..., shift : shift + length]
        planes = sums.swapaxes(1, 2)
    return planes / WINDOW**2
