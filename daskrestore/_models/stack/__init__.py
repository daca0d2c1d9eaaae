"""Fluorescence in a microscope's stack."""
