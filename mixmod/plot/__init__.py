"""Pictures of fitted mixtures. Each function draws on matplotlib axes and returns them."""

from mixmod.plot._colours import colours

__all__ = ["colours"]
