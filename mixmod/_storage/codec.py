"""Values to and from JSON. Anything that JSON lacks is ``{tag: content}``, with arrays kept apart.

Tags are part of the file format: one may be added, but never changed or removed.
"""

import datetime
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch.distributions import Distribution

from mixmod._core import functions
from mixmod._core.persistent import KNOWN_CLASSES, Persistent, fitted_state, restore

_TORCH_TYPES = {"torch.float32": torch.float32, "torch.float64": torch.float64}
_BIT_GENERATORS = {
    kind.__name__: kind
    for kind in (np.random.PCG64, np.random.PCG64DXSM, np.random.MT19937, np.random.Philox, np.random.SFC64)
}


class UnknownClass(ValueError):
    """The file names a class that this program has not defined."""


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """The JSON form of ``value``. Its arrays are appended to ``arrays`` and named by position."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype != object:
        arrays.append(np.asarray(value))
        return {"array": len(arrays) - 1}
    if isinstance(value, Persistent):
        parts = {"arguments": value.get_params(deep=False), "fitted": fitted_state(value)}
        named = {
            part: {name: encode(item, arrays) for name, item in items.items()}
            for part, items in parts.items()
        }
        return {"object": {"class": _class_name(type(value)), **named}}
    tag, content = _tagged(value)
    return {tag: encode(content, arrays)}


def _tagged(value: Any) -> tuple[str, Any]:
    match value:
        case tuple():
            return "tuple", list(value)
        case range():
            return "range", [value.start, value.stop, value.step]
        case Mapping():
            return "dict", [list(item) for item in value.items()]
        case np.ndarray():
            return "objects", [list(value.shape), value.ravel().tolist()]
        case torch.Tensor():
            return "tensor", value.detach().cpu().numpy()
        case torch.dtype():
            return "torch_dtype", str(value)
        case torch.device() | PurePath():
            return "text", str(value)
        case type() if issubclass(value, np.generic):
            return "text", value.__name__
        case type() if issubclass(value, Distribution):
            return "distribution_class", _class_name(value)
        case Distribution() if (arguments := _distribution_arguments(value)) is not None:
            return "distribution", [type(value), arguments]
        case bytes():
            return "bytes", value.hex()
        case pd.ArrowDtype():
            schema = import_module("pyarrow").schema([("", value.pyarrow_dtype)])
            return "arrow_dtype", schema.serialize().to_pybytes()
        case np.random.Generator():
            return "generator", value.bit_generator.state
        case np.random.RandomState():
            return "random_state", value.get_state(legacy=False)
        case pd.CategoricalDtype():
            return "categories", [value.categories, bool(value.ordered)]
        case np.dtype() | pd.api.extensions.ExtensionDtype():
            return "dtype", str(value)
        case pd.DataFrame():
            return "frame", [
                value.index,
                value.columns,
                [column.reset_index(drop=True) for _, column in value.items()],
            ]
        case pd.Series():
            return "series", [value.index, value.name, value.dtype, _cells(value)]
        case pd.RangeIndex():
            return "range_index", [range(value.start, value.stop, value.step), value.name]
        case pd.MultiIndex():
            return "multi_index", [value.tolist(), list(value.names)]
        case pd.Index():
            return "index", [value.name, value.dtype, _cells(value)]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case datetime.datetime() | np.datetime64():
            return "timestamp", pd.Timestamp(value).isoformat()
        case datetime.date():
            return "date", value.isoformat()
        case datetime.timedelta() | np.timedelta64():
            return "timedelta", pd.Timedelta(value).isoformat()
        case _ if value is pd.NA:
            return "na", None
        case _ if functions.is_offered(value):
            return "function", functions.name_of(value)
    raise ValueError(
        f"cannot save {value!r}: a model file holds numbers, text, arrays, tables and mixmod's own objects, "
        "never code; replace this setting with one of those, or with None, before saving"
    )


def _distribution_arguments(distribution: Distribution) -> dict[str, Any] | None:
    """What rebuilds a distribution, or None if it does not keep its constructor's arguments."""
    # Pyro's wrappers take *args, so look for the first constructor that names its arguments.
    for kind in type(distribution).__mro__:
        parameters = list(inspect.signature(vars(kind).get("__init__", lambda *_: None)).parameters.values())
        if all(each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY) for each in parameters):
            break
    names = [each.name for each in parameters[1:] if each.name != "validate_args"]
    if "scale_tril" in names:  # The three forms of a covariance exclude each other.
        names = [name for name in names if name not in ("covariance_matrix", "precision_matrix")]
    kept = {name: "base_dist" if name == "base_distribution" else name for name in names}
    if not all(hasattr(distribution, attribute) for attribute in kept.values()):
        return None
    return {name: getattr(distribution, attribute) for name, attribute in kept.items()}


def _distribution(kind: Any, arguments: dict[str, Any]) -> Distribution:
    if not (isinstance(kind, type) and issubclass(kind, Distribution)):
        raise ValueError(f"{kind!r} is not a distribution")
    return kind(**arguments)


def _arrow_dtype(schema: bytes) -> pd.ArrowDtype:
    import pyarrow

    return pd.ArrowDtype(pyarrow.ipc.read_schema(pyarrow.py_buffer(schema)).field(0).type)


def _cells(column: pd.Series | pd.Index) -> np.ndarray:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(dtype=object)


def _generator(state: Any) -> np.random.BitGenerator:
    generator = _BIT_GENERATORS[state["bit_generator"]]()
    generator.state = state
    return generator


def _random_state(state: Any) -> np.random.RandomState:
    generator = np.random.RandomState(_BIT_GENERATORS[state["bit_generator"]]())
    generator.set_state(state)
    return generator


_READERS: dict[str, Callable[[Any], Any]] = {
    "float": float,
    "text": str,
    "tuple": tuple,
    "range": lambda parts: range(*parts),
    "dict": dict,
    "objects": lambda parts: np.fromiter(parts[1], object).reshape(parts[0]),
    "tensor": torch.from_numpy,
    "torch_dtype": _TORCH_TYPES.__getitem__,
    "distribution_class": lambda name: _distribution_class(*name),
    "distribution": lambda parts: _distribution(*parts),
    "bytes": bytes.fromhex,
    "arrow_dtype": _arrow_dtype,
    "generator": lambda state: np.random.Generator(_generator(state)),
    "random_state": _random_state,
    "categories": lambda parts: pd.CategoricalDtype(*parts),
    "dtype": pd.api.types.pandas_dtype,
    "frame": lambda parts: (
        pd.DataFrame(dict(enumerate(parts[2]))).set_axis(parts[0]).set_axis(parts[1], axis=1)
    ),
    "series": lambda parts: pd.Series(parts[3], index=parts[0], name=parts[1], dtype=parts[2]),
    "range_index": lambda parts: pd.RangeIndex(parts[0], name=parts[1]),
    "multi_index": lambda parts: pd.MultiIndex.from_tuples(parts[0], names=parts[1]),
    "index": lambda parts: pd.Index(parts[2], name=parts[0], dtype=parts[1]),
    "interval": lambda parts: pd.Interval(*parts),
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "na": lambda _: pd.NA,
    "function": functions.find,
}


def decode(node: Any, read_array: Callable[[int], np.ndarray]) -> Any:
    """The inverse of `encode`."""
    if isinstance(node, list):
        return [decode(item, read_array) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "array":
        return read_array(content)
    if tag != "object":
        return _READERS[tag](decode(content, read_array))
    kind = _persistent_class(*content["class"])
    arguments, fitted = (
        {name: decode(item, read_array) for name, item in content[part].items()}
        for part in ("arguments", "fitted")
    )
    instance = kind(**arguments)
    restore(instance, fitted)
    return instance


def _class_name(kind: type) -> list[str]:
    return [_home(kind.__module__), kind.__name__]


def _home(module: str) -> str:
    """Libraries may move a class between their modules; files must not notice."""
    package = module.partition(".")[0]
    return package if package in ("mixmod", "torch", "pyro") else module


def _persistent_class(home: str, name: str) -> type[Persistent]:
    return _choose(list(KNOWN_CLASSES.values()), home, name)


def _distribution_class(home: str, name: str) -> type:
    def descendants(kind: type) -> Iterator[type]:
        children: list[type] = kind.__subclasses__()
        for child in children:
            yield child
            yield from descendants(child)

    if home == "pyro":
        import_module("pyro.distributions")
    return _choose(list(descendants(Distribution)), home, name)


def _choose(defined: list[Any], home: str, name: str) -> Any:
    """The latest class of that name and home, or else the user's only class of that name."""
    namesakes = [kind for kind in defined if kind.__name__ == name]
    exact = [kind for kind in namesakes if _home(kind.__module__) == home]
    # A class written in a notebook is often moved to a module later.
    own = {kind for kind in namesakes if _home(kind.__module__) == kind.__module__}
    if exact:
        return exact[-1]
    if len(own) == 1 and home not in ("mixmod", "torch", "pyro"):
        return own.pop()
    remedy = "upgrade mixmod" if home == "mixmod" else "define or import it before loading"
    raise UnknownClass(f"uses the class {name!r} of {home!r}, which this program does not have; {remedy}")
