"""The options of `screen`, each with its default and its check.

The flags and the config are built from this table. `screen`, `KnoopSelector` and `KnoopCallback`
spell it out for editors, and a test holds them to it. The command line reads it before torch is
loaded, so the checks import what they need.
"""

import pkgutil
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal

from knoop_torch.data import TASKS
from knoop_torch.runtime.messages import check_choice, check_integer
from knoop_torch.selection import TESTS
from knoop_torch.selection.rules import CHECKS, Rule
from knoop_torch.statistics import STATISTICS


@dataclass(frozen=True)
class Option:
    """`check` takes the option's name and a user's value to the value that is used, or raises.

    A value that is text must be among any `choices`. `written` is its type in a config or a flag,
    or None if it takes objects.
    """

    default: Any
    check: Callable[[str, Any], Any] = lambda name, value: value
    written: Any = None
    choices: Collection[str] = ()


def _at_least_one(name: str, value: Any) -> int:
    return check_integer(name, value, 1)


def _choice(name: str, value: Any) -> Any:
    check_choice(name, value, list(OPTIONS[name].choices))
    return value


def _statistic(name: str, value: Any) -> Any:
    if isinstance(value, str):
        return pkgutil.resolve_name(STATISTICS[_choice(name, value)])()
    if isinstance(value, type) or not callable(value):
        raise TypeError(
            f"{name} must be a name, an object such as Ridgeless(), or a function of the design "
            f"and the target, but it is {value!r}."
        )
    return value


def _columns(name: str, value: Any) -> tuple[int | str, ...]:
    """Return names and positions."""
    value = value.tolist() if hasattr(value, "tolist") else value
    entries = [value] if isinstance(value, str | int) else () if value is None else value
    wanted = f"{name} must list names or positions of columns, such as ['age'] or [0, 3]"
    if not isinstance(entries, Iterable) or isinstance(entries, Mapping):
        raise TypeError(f"{wanted}, but it is {value!r}.")
    entries = [entry.item() if hasattr(entry, "item") else entry for entry in entries]
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, str | Integral):
            raise TypeError(f"{wanted}, but it holds {entry!r}.")
    return tuple(entries)


def _names(name: str, value: Any) -> tuple[str, ...] | None:
    if value is None:
        return None
    if isinstance(value, str | Mapping | Set) or not isinstance(value, Iterable):
        raise TypeError(f"{name} must list one name for each feature, in order, not {value!r}.")
    return tuple(map(str, value.tolist() if hasattr(value, "tolist") else value))


def _series(name: str, value: Any) -> Any:
    if str(value) not in ("True", "False"):
        raise TypeError(
            f"{name} must be True or False, but it is {value!r}. Sort the rows by time, and pass "
            f"{name}=True."
        )
    return value


def _groups(name: str, value: Any) -> str | list[int] | None:
    """Return "auto", None, or a number for each feature."""
    from knoop_torch.knockoffs.groups import numbered

    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    labels = value.tolist() if hasattr(value, "tolist") else value
    wanted = f"{name} must be 'auto', None, or one label for each column of X"
    if isinstance(labels, str):
        raise ValueError(f"{wanted}, but it is {value!r}.")
    if not isinstance(labels, Sequence) or any(isinstance(x, list | set | Mapping) for x in labels):
        raise TypeError(f"{wanted}, such as [0, 0, 1] or ['a', 'a', 'b'].")
    labels = [label.item() if hasattr(label, "item") else label for label in labels]
    if any(label is None or str(label) in ("nan", "<NA>") for label in labels):
        raise ValueError(f"{wanted}, but a label is missing. Give a lone column its own label.")
    return numbered(labels)


def _cv_model(name: str, value: Any) -> Any:
    from knoop_torch.selection.cross_validation import is_estimator

    if isinstance(value, type) or not (value is None or is_estimator(value) or callable(value)):
        raise TypeError(
            f"{name} must be an object with fit and predict, or a function from (X_train, "
            f"y_train, X_test, y_test) to the held-out error, but it is {value!r}."
        )
    return value


def _device(name: str, value: Any) -> Any:
    """Return a device that can hold tensors here, or None for the input's own."""
    import torch

    try:
        return None if value is None else torch.empty(0, device=value).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"{name}={value!r} cannot be used: {cause}. Try 'cpu'.") from error


# The longest list of names that a result spells out in the call that repeats it.
_MOST_WRITTEN = 20
# A result checks the first three again when it selects anew. Weights, clusters and a covariance can
# be judged only beside X, where they are read.
OPTIONS = {
    "fdr": Option(None, CHECKS["fdr"], float | None),
    "top_k": Option(None, CHECKS["top_k"], int | Literal["auto", "cv"] | None),
    "min_features": Option(0, CHECKS["min_features"], int),
    "statistic": Option("auto", _statistic, str, choices=STATISTICS),
    "test": Option("calibrated", _choice, str, choices=TESTS),
    "layers": Option(3, _at_least_one, int),
    "draws": Option(1, _at_least_one, int),
    "task": Option("auto", _choice, str, choices=("auto", *TASKS)),
    "categorical": Option(None, _columns),
    "feature_names": Option(None, _names),
    "keep": Option(None, _columns, str | list[str] | None),
    "sample_weight": Option(None, written=str | None),
    "clusters": Option(None, written=str | None),
    "series": Option(False, _series, bool),
    "groups": Option("auto", _groups, Literal["auto"] | list[int | str] | None),
    "covariance": Option(None),
    "sampler": Option(None),
    "cv_model": Option(None, _cv_model),
    "seed": Option(0, check_integer, int),
    "device": Option(None, _device, str | None),
    "progress": Option(None),
}


def check(name: str, value: Any) -> Any:
    """Return one option's value as it is used, or raise with the cause and the remedy."""
    return OPTIONS[name].check(name, value)


def given(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Pick the options out of a call's arguments."""
    return {name: arguments[name] for name in OPTIONS}


def as_code(arguments: Mapping[str, Any]) -> dict[str, str]:
    """Write the options that shape a result, apart from its rule, unless they have their defaults.

    An array, a function or a long list becomes a variable with the option's name.
    """
    from knoop_torch.statistics.base import Statistic

    def code(name: str, value: Any) -> str:
        few = isinstance(value, list | tuple) and len(value) <= _MOST_WRITTEN
        plain = all(type(v) in (str, int, bool, type(None)) for v in (value if few else [value]))
        own = isinstance(value, Statistic) and type(value).__module__.startswith("knoop_torch.")
        return repr(value) if plain or own else name

    names = (n for n in OPTIONS if n in arguments and n not in (*CHECKS, "device", "progress"))
    written = {name: code(name, arguments[name]) for name in names}
    return {name: text for name, text in written.items() if text != repr(OPTIONS[name].default)}


def checked(arguments: Mapping[str, Any]) -> tuple[Rule, dict[str, Any]]:
    """Check the options of a call, alone and together. Return its rule, and all their values."""
    from knoop_torch.knockoffs.copies import check_source
    from knoop_torch.statistics.auto import Auto

    rule = Rule.checked(arguments["fdr"], arguments["top_k"], None, arguments["min_features"])
    values = {name: check(name, value) for name, value in given(arguments).items()}
    check_source(values["covariance"], values["sampler"])
    if values["cv_model"] is not None and rule.top_k != "cv":
        raise ValueError("cv_model is for choosing the number of features: add top_k='cv'.")
    if values["test"] == "paper":
        if values["layers"] < 2:
            raise ValueError("test='paper' takes a spread over the knockoffs: use layers >= 2.")
        if values["draws"] > 1:
            raise ValueError("test='paper' is for one draw: use test='calibrated', or draws=1.")
        if isinstance(values["statistic"], Auto):
            # That test is one of coefficients, which only the linear fit has.
            values["statistic"] = check("statistic", "reweighted")
    return rule, values
