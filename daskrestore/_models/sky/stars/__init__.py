"""Stars with free places and fluxes: how they are kept, found, moved and drawn."""
