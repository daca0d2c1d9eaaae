"""Decoders for block compressive sensing."""
