"""The public verbs: choose, validate, plan, run, write."""
