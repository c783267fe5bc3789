"""The commands and their flags. Each command is a dataclass, which typer fills from the arguments."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

import typer

from mixmod import __version__

# typer has its own copy of click in some releases and not in others, and exports only this subclass.
UsageError: Any = typer.BadParameter.__base__

_MODEL, _FITTING, _TABLES, _IMAGES, _SERIES = "Model", "Fitting", "Tables", "Images", "Time series"
_COVARIATES = "Covariates and groups"
Names = list[str] | None


def _flag(names: str, value: str | None, text: str, panel: str | None = None, **limits: Any) -> Any:
    return typer.Option(
        *names.split(), metavar=value, help=text, rich_help_panel=panel, show_default=False, **limits
    )


Inputs = Annotated[
    list[Path],
    typer.Argument(metavar="INPUT...", help="One table, one time series, or any number of images."),
]
Out = Annotated[Path, _flag("--out -o", "DIR", "The folder for the results. It is made if need be.")]


@dataclass(kw_only=True)
class Reading:
    """The flags that `Fit` and `Predict` share."""

    sheet: Annotated[str | None, _flag("--sheet", "NAME", "A workbook's sheet, or its number.", _TABLES)] = (
        None
    )
    encoding: Annotated[str | None, _flag("--encoding", "NAME", "Such as cp1251.", _TABLES)] = None
    delimiter: Annotated[str | None, _flag("--delimiter", "CHAR", "A character, tab or space.", _TABLES)] = (
        None
    )
    decimal: Annotated[str | None, _flag("--decimal", "CHAR", "A point or a comma.", _TABLES)] = None
    header: Annotated[
        bool | None, _flag("--header/--no-header", None, "Whether there are names.", _TABLES)
    ] = None
    header_line: Annotated[
        int | None, _flag("--header-line", "N", "The line of names, from 1.", _TABLES, min=1)
    ] = None
    day_first: Annotated[
        bool | None, _flag("--day-first/--month-first", None, "The order in dates.", _TABLES)
    ] = None
    missing: Annotated[Names, _flag("--missing", "WORD", "A word or number that means missing.", _TABLES)] = (
        None
    )
    ignore: Annotated[Names, _flag("--ignore", "COLUMN", "Leave a column out.", _TABLES)] = None
    group: Annotated[
        str | None, _flag("--group", "COLUMN", "Rows with the same value share a cluster.", _COVARIATES)
    ] = None
    truth: Annotated[
        list[Path] | None, _flag("--truth", "FILE", "Score the map against this ground reference.", _IMAGES)
    ] = None
    field: Annotated[
        str | None, _flag("--field", "NAME", "The attribute that names a vector file's classes.", _IMAGES)
    ] = None
    truth_field: Annotated[
        str | None, _flag("--truth-field", "NAME", "The same for --truth, if it differs.", _IMAGES)
    ] = None
    smooth: Annotated[
        bool | None,
        _flag("--smooth/--no-smooth", None, "Let neighbouring pixels inform each other.", _IMAGES),
    ] = None
    smooth_strength: Annotated[
        float | None, _flag("--smooth-strength", "X", "Smooth this much; --smooth is 1.", _IMAGES, min=0)
    ] = None
    smoother: Annotated[
        str | None, _flag("--smoother", "NAME", "Smooth by edges, the default, or potts.", _IMAGES)
    ] = None
    mask: Annotated[
        list[Path] | None,
        _flag("--mask", "FILE", "Non-zero on the pixels to use; or SCL or QA_PIXEL.", _IMAGES),
    ] = None
    nodata: Annotated[
        float | None, _flag("--nodata", "VALUE", "A stored value that means missing.", _IMAGES)
    ] = None
    resolution: Annotated[
        float | None, _flag("--resolution", "METRES", "Resample to pixels of this size.", _IMAGES)
    ] = None
    keep_clouds: Annotated[
        bool | None,
        _flag("--keep-clouds/--no-keep-clouds", None, "Label a product's cloud and shadow too.", _IMAGES),
    ] = None
    variable: Annotated[
        str | None, _flag("--variable", "NAME", "The array of a file that has several.", _IMAGES)
    ] = None
    bands_first: Annotated[
        bool, _flag("--bands-first", None, "Arrays are bands, rows, columns.", _IMAGES)
    ] = False
    stack: Annotated[
        bool | None, _flag("--stack/--no-stack", None, "Whether single-band files are one image.", _IMAGES)
    ] = None
    series: Annotated[
        bool | None, _flag("--series/--no-series", None, "Whether the input is time series.", _SERIES)
    ] = None
    id: Annotated[Names, _flag("--id", "COLUMN", "What tells a long table's series apart.", _SERIES)] = None
    date: Annotated[str | None, _flag("--date", "NAME", "The column, array or file of dates.", _SERIES)] = (
        None
    )
    cloud: Annotated[
        str | None, _flag("--cloud", "NAME", "The column, array or image of clouds.", _SERIES)
    ] = None
    fill: Annotated[bool, _flag("--fill", None, "Write the series without gaps, and its sd.", _SERIES)] = (
        False
    )
    scheduler: Annotated[str | None, _flag("--scheduler", "ADDRESS", "Work on this Dask cluster.")] = None

    def given(self) -> list[str]:
        """The fields that the user set."""
        return [each.name for each in fields(self) if getattr(self, each.name) not in (each.default, [])]

    @property
    def strength(self) -> float | None:
        """Of the smoothing, or None if no flag says."""
        asked = [name for name in ("smooth_strength", "smoother") if getattr(self, name) is not None]
        if self.smooth is False and asked:
            raise ValueError(f"--no-smooth and {spelled(asked[0])} contradict each other; give one")
        if self.smooth_strength is not None:
            return self.smooth_strength
        return 1.0 if asked else None if self.smooth is None else float(self.smooth)


@dataclass(kw_only=True)
class _Fitting:
    inputs: Inputs
    out: Out
    clusters: Annotated[
        str | None,
        _flag(
            "-k --clusters",
            "K",
            "The number of clusters: 4; 2:8 to choose by BIC; auto to split by goodness of fit. "
            "By default, the number of marks or labels.",
        ),
    ] = None
    seed: Annotated[int, _flag("--seed", "N", "The same seed gives the same fit; 0 by default.", min=0)] = 0
    model: Annotated[
        Names,
        _flag(
            "--model",
            "NAME",
            "gaussian, t, factor, poisson, gamma, categorical, spatial-median, block-diagonal or "
            "gaussian-process, with a structure if you like: diag, VVV, t:EEV, factor:CUU. "
            "Repeat it to choose by BIC.",
            _MODEL,
        ),
    ] = None
    factors: Annotated[
        str | None, _flag("--factors", "Q", "Of a factor model: 2, or 1:5 to choose.", _MODEL)
    ] = None
    df: Annotated[str | None, _flag("--df", "DF", "Of a t model: free, shared or a number.", _MODEL)] = None
    equal_weights: Annotated[bool, _flag("--equal-weights", None, "Hold mixing weights at 1/K.", _MODEL)] = (
        False
    )
    noise: Annotated[
        bool, _flag("--noise", None, "Make the last cluster uniform background noise.", _MODEL)
    ] = False
    priors: Annotated[
        str | None, _flag("--priors", "NAME", "Find the posterior mode: conjugate or default.", _MODEL)
    ] = None
    criterion: Annotated[
        str | None, _flag("--criterion", "NAME", "Choose by bic, icl, aic or held-out.", _MODEL)
    ] = None
    inference: Annotated[
        Names,
        _flag(
            "--inference",
            "NAME",
            "em, aecm, cem, sem, semisem, online, svi or nuts; or consensus, alone or with one of those.",
            _FITTING,
        ),
    ] = None
    starts: Annotated[int | None, _flag("--starts", "N", "How many starts to try.", _FITTING, min=1)] = None
    max_iter: Annotated[int | None, _flag("--max-iter", "N", "The most iterations.", _FITTING, min=1)] = None
    tol: Annotated[float | None, _flag("--tol", "X", "The relative tolerance.", _FITTING, min=0)] = None
    subsets: Annotated[
        int | None, _flag("--subsets", "N", "The subsets of a consensus.", _FITTING, min=1)
    ] = None
    subset_size: Annotated[
        int | None, _flag("--subset-size", "N", "The columns in each.", _FITTING, min=1)
    ] = None
    jobs: Annotated[
        int | None, _flag("--jobs", "N", "Processes for a search or consensus; -1 is all.", _FITTING)
    ] = None
    checkpoint: Annotated[
        Path | None, _flag("--checkpoint", "FILE", "Save here while fitting, and resume.", _FITTING)
    ] = None
    response: Annotated[
        Names, _flag("--response", "COLUMN", "Fit a regression of it in each cluster.", _COVARIATES)
    ] = None
    covariate: Annotated[
        Names, _flag("--covariate", "COLUMN", "It has a coefficient in each cluster.", _COVARIATES)
    ] = None
    shared_covariate: Annotated[
        Names, _flag("--shared-covariate", "COLUMN", "It has one coefficient for all clusters.", _COVARIATES)
    ] = None
    family: Annotated[
        Names,
        _flag(
            "--family",
            "NAME",
            "Of the response: gaussian, t, poisson, binomial, negative-binomial or gamma. "
            "Repeat it to choose by BIC.",
            _COVARIATES,
        ),
    ] = None
    trials: Annotated[
        str | None, _flag("--trials", "COLUMN", "The trials of a binomial response.", _COVARIATES)
    ] = None
    offset: Annotated[
        str | None, _flag("--offset", "COLUMN", "Its coefficient is 1, as for a log exposure.", _COVARIATES)
    ] = None
    weight_covariate: Annotated[
        Names, _flag("--weight-covariate", "COLUMN", "The clusters' weights depend on it.", _COVARIATES)
    ] = None
    labels: Annotated[
        str | None, _flag("--labels", "COLUMN", "Known clusters; empty for unknown.", _TABLES)
    ] = None
    weights: Annotated[
        str | None, _flag("--weights", "COLUMN", "How many rows each stands for.", _TABLES)
    ] = None
    n_observations: Annotated[
        float | None, _flag("--n-observations", "N", "What weights that are not counts stand for.", _TABLES)
    ] = None
    keep: Annotated[
        Names, _flag("--keep", "COLUMN", "Fit it, though it looks like an identifier.", _TABLES)
    ] = None
    categorical: Annotated[Names, _flag("--categorical", "COLUMN", "Its values are levels.", _TABLES)] = None
    numeric: Annotated[Names, _flag("--numeric", "COLUMN", "Its values must be numbers.", _TABLES)] = None
    counts: Annotated[Names, _flag("--counts", "COLUMN", "Model it as Poisson counts.", _TABLES)] = None
    marks: Annotated[
        list[Path] | None,
        _flag("--marks", "FILE", "Patches of known clusters: a raster, JSON or vector file.", _IMAGES),
    ] = None
    bands: Annotated[
        str | None, _flag("--bands", "LIST", "Numbers from 1, or names: 1:103,110,nir.", _IMAGES)
    ] = None
    normalise: Annotated[
        str | None, _flag("--normalise", "NAME", "Rescale spectra: unit, snv, root or none.", _IMAGES)
    ] = None
    pca: Annotated[
        str | None, _flag("--pca", "N", "Principal components: 5, a share as 0.99, or none.", _IMAGES)
    ] = None
    max_pixels: Annotated[
        str | None, _flag("--max-pixels", "N", "Fit a sample of N pixels, or all.", _IMAGES)
    ] = None


@dataclass(kw_only=True)
class Fit(Reading, _Fitting):
    """Cluster a table, images or time series, and write the model, the labels and a report.

    Repeat a flag that takes a COLUMN, WORD or FILE to give several.
    """


@dataclass(kw_only=True)
class Mark(Fit):
    """Draw marks on images in a browser, and watch the map follow.

    The marks are saved in DIR/marks.json. Finish, on the page, runs mixmod fit with them and these flags.
    """

    inputs: Annotated[list[Path], typer.Argument(metavar="IMAGE...", help="Images with the same bands.")]
    out: Annotated[Path, _flag("--out -o", "DIR", "The folder for the marks and the results.")]
    marks: Annotated[
        list[Path] | None, _flag("--marks", "FILE", "Start from these marks, if DIR has none yet.", _IMAGES)
    ] = None
    no_browser: Annotated[bool, _flag("--no-browser", None, "Only print the page's address.")] = False


@dataclass(kw_only=True)
class _Predicting:
    model: Annotated[Path, typer.Argument(metavar="MODEL", help="A file from mixmod fit, or from save().")]
    inputs: Inputs
    out: Out


@dataclass(kw_only=True)
class Predict(Reading, _Predicting):
    """Label a new table, images or time series with a saved model."""


@dataclass(kw_only=True)
class Demo:
    """Map a real hyperspectral scene from a few marked patches, and measure the map's accuracy."""

    out: Annotated[Path, _flag("--out -o", "DIR", "The folder for the results; mixmod-demo by default.")] = (
        Path("mixmod-demo")
    )


def _version(asked: bool) -> None:
    if asked:
        print(f"mixmod {__version__}")
        raise typer.Exit


def _mixmod(
    version: Annotated[
        bool, _flag("--version", None, "Show the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Mixture models for tables, images and time series. Start with: mixmod demo"""


def parse(arguments: Sequence[str] | None) -> Fit | Predict | Demo | None:
    """The command that was asked for, or None if showing the help or the version answered it."""
    app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]})
    app.callback()(_mixmod)
    for command in (Demo, Mark, Fit, Predict):
        app.command(command.__name__.lower())(command)
    group: Any = typer.main.get_command(app)
    for option in group.commands["mark"].params:
        is_foreign = option.rich_help_panel in (_TABLES, _COVARIATES, _SERIES)
        option.hidden = is_foreign or option.name in ("noise", "checkpoint")
    found = group.main(arguments, "mixmod", standalone_mode=False)
    return found if isinstance(found, Fit | Predict | Demo) else None


def spelled(field: str) -> str:
    return "--" + field.replace("_", "-")
