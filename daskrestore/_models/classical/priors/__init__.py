"""One file for each family of priors. A prior poses its problem, and says how to choose its strength."""
