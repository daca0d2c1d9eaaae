"""Figures printed in B. Kim, Numerical Optimization Methods for Image Restoration (Stanford, 2002).

Histograms count the pixels in each decade, from [1e4, 1e5) down to [0.1, 1), and then all below.
"""

# Tables 9.1 to 9.3: iterations (of LSQR, for the interior method), residual, histogram.
CHAPTER_9 = {
    "small satellite": {
        "truth": (None, 18283, (264, 265, 69, 5, 2, 0, 3491)),
        "ssd": (2000, 1700, (247, 274, 237, 1314, 1067, 649, 308)),
        "interior": (538, 1781, (257, 258, 183, 3308, 90, 0, 0)),
        "reduced-gradient": (500, 1722, (259, 263, 99, 1, 0, 0, 3474)),
        "interior, Poisson": (1395, 2138, (261, 274, 297, 2466, 798, 0, 0)),
    },
    "satellite": {
        "truth": (None, 10122.4, (0, 5572, 1024, 82, 2, 0, 58858)),
        "ssd": (500, 10123.3, (0, 5157, 6005, 18366, 25399, 10478, 131)),
        "interior": (431, 9983.25, (0, 5403, 2869, 3653, 12333, 41278, 0)),
        "reduced-gradient": (1000, 10122.3, (0, 5523, 0, 0, 1, 0, 60012)),
        "interior, Poisson": (584, 10076.7, (0, 5589, 5473, 22796, 31678, 0, 0)),
    },
    "star cluster": {
        "truth": (None, 539.58, (5, 84, 381, 0, 0, 0, 65066)),
        "ssd": (1000, 501.02, (4, 86, 348, 854, 5559, 17201, 41484)),
        "interior": (215, 552.40, (4, 85, 315, 454, 36002, 28676, 0)),
        "reduced-gradient": (500, 537.36, (4, 87, 324, 15, 1, 0, 65106)),
        "interior, Poisson": (7130, 931.53, (4, 81, 371, 1004, 17936, 46140, 0)),
    },
}

# Tables 6.1, 6.2, 6.3 and 6.6: Newton steps and LSQR steps.
VARIANTS = {
    "scaled and preconditioned": (22, 538),
    "no scaling": (30, 1152),
    "no preconditioner": (23, 763),
    "predictor-corrector": (17, 1300),
}

# Table 6.4: LSQR steps, residual and largest pixel.
GAMMA = {
    1e-1: (199, 8242.89, 15494.93),
    1e-2: (645, 1707.24, 21928.85),
    1e-3: (2827, 1646.65, 34054.35),
    1e-4: (9258, 1645.47, 39597.76),
}

# Table 6.10: LSQR steps and residual.
LEVELS = {"interior": [(215, 552), (349, 506), (431, 499)], "two-level": [(151, 504.95)]}

# Table 8.2: LSQR steps, and the residual's 2-norm, 1-norm and largest entry.
NORMS = {"l1": (6188, 1913.31, 64075.21, 311.21), "linf": (2042, 4694.88, 277542.75, 133.15)}

SMALL_SATELLITE_PEAK = 19426.66  # Table 6.4
