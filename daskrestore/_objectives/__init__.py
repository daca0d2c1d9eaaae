"""Losses and priors: value, gradient or prox."""
