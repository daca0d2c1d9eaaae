"""The list of a sky's sources, with errors that artificial ones have calibrated."""
