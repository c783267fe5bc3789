"""A fitted mixture in words and a table."""

from typing import TYPE_CHECKING

import pandas as pd

from mixmod._errors import listing
from mixmod._prediction import Totals

if TYPE_CHECKING:
    from mixmod._mixture import Mixture


class Text(str):
    """A string that shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def profile_table(mixture: "Mixture") -> pd.DataFrame:
    """A row for each (column, quantity), and a column for each cluster."""
    profile = mixture.component_.profile(mixture._model.parameters)
    rows = {
        ("" if name is None else str(name), quantity): row.cpu().numpy()
        for (name, quantity), row in profile.items()
    }
    return pd.DataFrame({("", "weight"): mixture.weights_, **rows}).T


def summarise(mixture: "Mixture") -> Text:
    totals = Totals(mixture.total_weight_, mixture.log_likelihood_)
    lines = [
        f"Mixture of {mixture.n_components_} clusters, fitted by {type(mixture.inference_).__name__}",
        f"log-likelihood {totals.log_likelihood:,.2f}, BIC {totals.bic(mixture.n_parameters_):,.2f}",
        *(f"{listing(names)}: {phrase}" for names, phrase in mixture.component_.describe()),
        profile_table(mixture).to_string(float_format="{:.4g}".format, max_rows=60),
        *mixture.warnings_,
    ]
    return Text("\n".join(lines))
