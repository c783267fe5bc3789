"""What the author of a component or a mixing reads: the classes to subclass, and the values they handle."""
