"""One file for each method. A solver advances a frozen state and knows nothing of tiles."""
