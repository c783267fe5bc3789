"""Changes that a user makes to ``weights_`` and ``parameters_``: checked, and leaving nothing stale.

The arrays are the user's to write in, so a change is found by comparing them with the last accepted values
whenever the model, or anything derived from it, is read.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from mixmod._core.contract.model import Model
from mixmod._core.engine.given import check_domains, read_values, whole_model
from mixmod._core.engine.specification import Specification
from mixmod._core.errors import listing
from mixmod._core.modes import in_plain_modes
from mixmod.estimators._renumbering import renumber
from mixmod.estimators._state import MixtureState, accepted_by, adopt_given, fit_of, publish

_SOURCE = "the edited mixture"
_DERIVED = (
    "labels_ log_likelihood_ n_components_ n_parameters_ history_ n_iter_ converged_ degenerate_ warnings_ "
    "inference_ draws_ chain_ r_hat_ ess_ tests_ histograms_"
)


class _Derived:
    """A fitted attribute that is brought up to date, or dropped, after an edit."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, mixture: "Editable | None", _: Any = None) -> Any:
        if mixture is None:
            return self
        mixture._take_edits()
        if self.name not in vars(mixture):
            is_given = vars(mixture).get("inference_", ...) is None
            cause = "; its parameters were given or edited, not fitted" * is_given
            raise AttributeError(f"{type(mixture).__name__!r} object has no attribute {self.name!r}{cause}")
        return vars(mixture)[self.name]

    def __set__(self, mixture: "Editable", value: Any) -> None:
        mixture.__dict__[self.name] = value

    def __delete__(self, mixture: "Editable") -> None:
        del mixture.__dict__[self.name]


class Editable(MixtureState):
    """The state of a `Mixture` whose values the user may assign, or change in place."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("weights_", "parameters_") and accepted_by(self) is not None:
            value = self._checked(name, value)
        super().__setattr__(name, value)

    @in_plain_modes
    def _checked(self, name: str, value: Any) -> Any:
        """Refuse at once what is wrong by itself. Whether the two agree in K is seen when they are used."""
        specification = Specification(self.component_, self.mixing_)
        if name == "weights_":
            like = self._like({"weights": value})
            weights = read_values(self.component_, like, {"weights": value}, _SOURCE)
            if not weights or weights["weights"].isnan().any():
                raise ValueError(f"weights_ must be numbers that sum to 1, not {value!r}")
            check_domains(specification, weights, _SOURCE)
            return weights["weights"].cpu().numpy()
        if not isinstance(value, Mapping) or not value:
            raise TypeError(f"parameters_ must be a dict of arrays by name, not {value!r}")
        like = self._like(value)
        named = whole_model(specification, like, {"weights": like.weights, **value}, _SOURCE).named()
        return {name: own.cpu().numpy() for name, own in named.items() if name != "weights"}

    def _like(self, values: Mapping[str, Any]) -> Model:
        """A model with the shapes, and the NaN of each kind of cluster, that these values should have."""
        accepted = accepted_by(self)
        assert accepted is not None
        count = len(np.atleast_1d(next(iter(values.values()))))
        like = accepted.select([min(k, len(accepted) - 1) for k in range(max(count, 1))])
        if len(set(self.component_.kinds(accepted.parameters))) == 1:
            return like
        named = like.named()
        for name in named.keys() & values.keys():
            if np.shape(values[name]) == named[name].shape and name != "weights":
                absent = torch.as_tensor(
                    np.isnan(np.asarray(values[name], float)), device=like.weights.device
                )
                is_foreign = absent.reshape(count, -1).all(1).reshape(-1, *[1] * (absent.dim() - 1))
                named[name] = named[name].nan_to_num(0.0).masked_fill(is_foreign, torch.nan)
        return Model.from_named(named)

    def _take_edits(self) -> None:
        if (accepted := accepted_by(self)) is None:
            return
        values, before = {"weights": self.weights_, **self.parameters_}, accepted.named()
        is_same = values.keys() == before.keys() and all(
            np.array_equal(values[name], value.cpu().numpy(), equal_nan=True)
            for name, value in before.items()
        )
        if not is_same:
            self._take(values)

    @in_plain_modes
    def _take(self, values: dict[str, Any]) -> None:
        earlier, specification = accepted_by(self), Specification(self.component_, self.mixing_)
        assert earlier is not None
        model = whole_model(specification, self._like(values), values, _SOURCE)
        order = _permutation(earlier, model)
        publish(self, earlier)
        if order is not None:
            renumber(self, order)
            return
        fit = fit_of(self)
        knowledge = fit.knowledge if len(model) == len(earlier) else None
        named = fit.in_fitted_order(model).named() if knowledge else {}
        fixed = knowledge.fixed if knowledge else {}
        if moved := [name for name, known in fixed.items() if ((named[name] - known).abs() > 0).any()]:
            self.__dict__.update(weights_=values.pop("weights"), parameters_=values)
            raise ValueError(
                f"{_SOURCE} changes fixed values of {listing(moved)}; change fixed= and fit again"
            )
        adopt_given(self, specification, fit.encoding, model, knowledge, fit.order if knowledge else None)


for _name in _DERIVED.split():
    setattr(Editable, _name, _Derived(_name))


def _permutation(earlier: Model, model: Model) -> list[int] | None:
    """The earlier number of each cluster, if the edit has only reordered them."""

    def keys(each: Model) -> list[bytes]:
        flat = torch.cat([value.reshape(len(each), -1) for value in each.named().values()], 1)
        return [row.tobytes() for row in flat.nan_to_num(0.0).cpu().numpy()]

    places = {key: cluster for cluster, key in enumerate(keys(earlier))}
    order = [places.get(key, -1) for key in keys(model)]
    return order if sorted(order) == list(range(len(earlier))) else None
