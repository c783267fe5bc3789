"""Alternating expectation-conditional maximisation."""

from dataclasses import replace

from mixmod.extend import Expectation, Model, Problem
from mixmod.inference.em import EM


class AECM(EM):
    """EM in cycles, each with its own E-step (Meng and van Dyk 1997). The likelihood never falls.

    Elliptical families have two: the weights and means, then the covariances, with any factors
    latent in the second alone. For a component with one cycle this is `EM`, whose arguments it takes.
    """

    def _expect(self, problem: Problem, model: Model) -> Expectation:
        return problem.expect(model, cycle=problem.component.cycles()[0])

    def _maximise(self, problem: Problem, expectation: Expectation) -> Model:
        model = problem.maximise(expectation)
        for cycle in problem.component.cycles()[1:]:
            updated = problem.maximise(problem.expect(model, cycle=cycle))
            model = replace(model, parameters=updated.parameters)
        return model
