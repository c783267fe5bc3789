"""What `Uniform` and `PointMass` share: parameters that the settings and the columns decide."""

from torch import Tensor

from mixmod.extend import Component, Parameters, Prior, Statistics


class Constant(Component):
    """A family of which only the mixing weight is estimated."""

    handles_missing = True

    def constants(self, n_components: int) -> Parameters:
        """The parameters of so many clusters."""
        raise NotImplementedError

    def statistics(self, x: Tensor, weights: Tensor, parameters: Parameters | None) -> Statistics:
        return {"counts": weights.sum(0)}

    def maximise(self, statistics: Statistics, previous: Parameters | None) -> Parameters:
        return self.constants(len(statistics["counts"])) if previous is None else previous

    def n_parameters(self, parameters: Parameters) -> int:
        return 0

    def prior(self, parameters: Parameters) -> Prior:
        return Prior({}, lambda _: parameters, lambda _: {})

    def holding(self, fixed: Parameters) -> Component:
        return self

    def conjugate(self, pooled: Parameters) -> Component:
        return self

    def row_width(self, n_components: int) -> int:
        return len(self.columns) + n_components
