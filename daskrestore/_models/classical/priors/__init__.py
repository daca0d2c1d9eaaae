"""One file for each family of priors. A prior builds its problem, and says how to choose its strength."""
