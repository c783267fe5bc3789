"""The warning of a fit that was cut short. It stands apart since scikit-learn is slow to import."""

from sklearn import exceptions

from mixmod._core.errors import MixmodWarning


class ConvergenceWarning(MixmodWarning, exceptions.ConvergenceWarning):
    """The algorithm stopped short of its tolerance. A filter for scikit-learn's warning also catches it."""
