"""Methods for an image that is noisy but not blurred."""
