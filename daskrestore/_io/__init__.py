"""Lazy readers, and writers that commit last."""
