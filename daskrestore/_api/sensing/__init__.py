"""What `encode` and `decode` do with each image of an archive."""
