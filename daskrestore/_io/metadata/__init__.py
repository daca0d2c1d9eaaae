"""What a file says about its pixels, in each convention that we read or write."""
