"""Outputs that appear whole or not at all, and that only one run writes."""
