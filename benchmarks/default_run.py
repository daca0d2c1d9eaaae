"""Time the default run on the image and PSF in an .npz file, in a process of its own.

It prints the seconds, the steps, the products and the peak's bytes.
"""

import resource
import sys
import time

import numpy as np

import daskrestore as dr

if __name__ == "__main__":
    image, psf = np.load(sys.argv[1]).values()
    dr.deconvolve(image[:256, :256], psf)  # loads the kernels
    began = time.perf_counter()
    result = dr.deconvolve(image, psf)
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(time.perf_counter() - began, result.iterations, result.products, peak)
