"""One folder for each model, with all that is particular to it."""
