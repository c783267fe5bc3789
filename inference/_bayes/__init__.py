"""What `SVI` and `NUTS` share: the posterior, and coordinates in which to explore it."""
