"""Several exposures of one scene: how each is placed and calibrated, and how all become one equivalent image."""
