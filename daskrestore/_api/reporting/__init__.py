"""What `report` draws with: small views of large images, the residual and the figure."""
