"""The factor analyser."""

from mixmod.models._covariance.factors import Factors
from mixmod.models.gaussian import Gaussian


class FactorAnalyser(Gaussian):
    """Gaussian clusters that each lie near a plane: short for ``Gaussian(Factors(n_factors, structure))``.

    Args:
        n_factors: the plane's dimension q, less than the number of columns. Inside `Consensus`, None
            chooses it from explained variance.
        structure: one of the 12 pgmm names; see `Factors`.
        floor: the least noise variance; see `Gaussian`.

    Examples:
        >>> Mixture(FactorAnalyser(n_factors=2, structure="CUU"), n_components=4).fit(spectra)
    """

    def __init__(
        self, n_factors: int | None = None, structure: str = "UUU", *, floor: float | None = None
    ) -> None:
        self.n_factors = n_factors
        self.structure = structure
        self.floor = floor

    @property
    def covariance(self) -> Factors:  # type: ignore[override]
        """The covariance structure that the arguments describe."""
        return Factors(self.n_factors, self.structure)
