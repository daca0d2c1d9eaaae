"""What was observed, the grid that it is restored onto, and the data term that joins the two."""
