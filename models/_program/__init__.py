"""What `FromModel` is made of: running a Pyro function, reading its structure, and fitting its sites."""
