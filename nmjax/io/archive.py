"""Saving baths and results: a NumPy .npz archive of arrays, with a JSON manifest."""

import copy
import dataclasses
import inspect
import json
import os
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO

import jax
import jax.numpy as jnp
import numpy as np

from nmjax import baths
from nmjax._util.aliases import Unchecked
from nmjax._util.atomic import atomic_write
from nmjax._util.tracing import is_traced
from nmjax.baths.leads import LeadPart
from nmjax.baths.origin import FitOrigin
from nmjax.baths.shifted import Shifted
from nmjax.baths.thermal import OneSided
from nmjax.control import OptimizeResult
from nmjax.control.estimation.result import LeastSquaresResult
from nmjax.fitting.curves import Curves
from nmjax.fitting.report_tables import FitReport
from nmjax.io.saved_methods import method_as_data, method_from_data
from nmjax.linalg.sparse import SparseMatrix
from nmjax.methods.method import Method
from nmjax.methods.process_tensor.paths import Paths, PathScales
from nmjax.methods.process_tensor.sample import Sample
from nmjax.methods.process_tensor.sampling import Sampling
from nmjax.problem import pulses
from nmjax.problem.extended_state import ExtendedState
from nmjax.problem.kicks import Kicks
from nmjax.runtime.attached import Attached
from nmjax.signals.optical import ThirdOrderResponse
from nmjax.solvers.ados import AuxiliaryOperators
from nmjax.solvers.comparing import Comparison
from nmjax.solvers.result import Result, SteadyState
from nmjax.sweeps import SweepResult
from nmjax.sweeps.checkpoint import finished_members

FORMAT = "nmjax"
# Raise this when a saved class gains, loses or renames a field, and convert older files in `load`.
VERSION = 3
_OF_BATHS = "baths", "depth", "error_estimate", "bath_heat_currents", "interaction_energy"
# The fields that each version added, with their values in a file from before.
_ADDED_FIELDS = {
    2: {
        "ExponentSum": {"depth_costs": None},
        "Result": dict.fromkeys(
            ["final", *_OF_BATHS, "bath_heat", "total_work", "cycle_heat", "cycle_work"]
        ),
        "SteadyState": dict.fromkeys(["extended", *_OF_BATHS]),
        "SweepResult": {"doubts": {}},
    },
    3: {
        "Result": dict.fromkeys(["_chosen", "cycle_bath_heat", "cycle_total_work"]),
        "SteadyState": {"_chosen": None},
    },
}

# A fit's record is saved as its origins, and a compiled model is left out.
_UNSAVED_FIELDS = (baths.ExponentSum, "record"), (LeastSquaresResult, "_refitter")

# A file can name only these classes, so that loading one never runs foreign code.
SAVED_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        baths.ExponentSum,
        baths.OneOverF,
        baths.QuasiStatic,
        baths.LorentzianPeaks,
        baths.LeadExponents,
        baths.Ohmic,
        baths.DrudeLorentz,
        baths.Underdamped,
        baths.SpectralDensity,
        baths.PowerSpectrum,
        baths.Tabulated,
        baths.TabulatedSpectrum,
        baths.TabulatedCorrelation,
        baths.CorrelationFunction,
        baths.EnvironmentSum,
        baths.LorentzianLead,
        baths.TabulatedLead,
        baths.WideBandLead,
        OneSided,
        LeadPart,
        Shifted,
        Result,
        SteadyState,
        ExtendedState,
        SparseMatrix,
        Comparison,
        ThirdOrderResponse,
        AuxiliaryOperators,
        FitReport,
        Curves,
        SweepResult,
        OptimizeResult,
        LeastSquaresResult,
        pulses.PiecewiseConstant,
        pulses.Spline,
        pulses.Fourier,
        pulses.Gaussian,
        pulses.Sampled,
        pulses.Filtered,
        pulses.Pinned,
        pulses.Tapered,
        pulses.Carrier,
        pulses.ConstantPulse,
        pulses.PulsePart,
        Kicks,
        Sampling,
        Sample,
        Paths,
        PathScales,
    )
}


def _saved_fields(kind: type) -> list[str]:
    """The attributes that a file holds of a class."""
    if kind is ExtendedState:
        return list(inspect.signature(ExtendedState.__init__).parameters)[1:]
    if issubclass(kind, tuple):
        return list(inspect.signature(kind).parameters)
    names = [field.name for field in dataclasses.fields(kind)]
    unsaved = [name for base, name in _UNSAVED_FIELDS if issubclass(kind, base)]
    return [name for name in names if name not in unsaved]


Entry = Any
"""A part of the manifest, as JSON holds it."""


def _describe(value: Unchecked, arrays: dict[str, np.ndarray], place: str) -> Entry:
    """The manifest's entry for `value`, whose arrays are added to `arrays`."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind is complex:
        return {"complex": [value.real, value.imag]}
    if kind in (list, tuple):
        items = [_describe(item, arrays, f"{place}[{k}]") for k, item in enumerate(value)]
        return {kind.__name__: items}
    if kind is dict:
        return {"dict": [_describe(pair, arrays, place)["tuple"] for pair in value.items()]}
    if SAVED_CLASSES.get(kind.__name__) is kind:
        names = _saved_fields(kind)
        fields = {n: _describe(getattr(value, n), arrays, f"{place}.{n}") for n in names}
        entry = {"class": kind.__name__, "fields": fields}
        if origins := getattr(value, "origins", ()):
            entry["origins"] = [_describe_origin(origin, arrays, place) for origin in origins]
        return entry
    if isinstance(value, Method):
        return {"method": _describe(method_as_data(value, place), arrays, place)}
    if isinstance(value, Attached):
        return {"chosen": _describe_chosen(value, arrays, place)}
    if is_traced(value):
        raise TypeError(f"`{place}` is traced. Call `save` outside `jit`, `vmap` and `grad`.")
    if isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype.kind in "biufcU":
        name = f"array_{len(arrays)}"
        arrays[name] = np.asarray(value)
        library = "jax" if isinstance(value, jax.Array) else "numpy"
        return {"scalar" if isinstance(value, np.generic) else library: name}
    raise TypeError(
        f"`{place}` holds a {kind.__name__}, which cannot be saved. `save` takes baths, results, "
        "methods, pulses, arrays, numbers and strings, and dicts, lists and tuples of these."
    )


def _describe_chosen(chosen: Attached, arrays: dict[str, np.ndarray], place: str) -> Entry:
    """The method of a result, or why it could not be saved. That must not lose the result."""
    try:
        return _describe(chosen.held, arrays, "chosen")
    except TypeError as error:
        return f"This result was saved without its method. {error}"


def _describe_origin(origin: FitOrigin, arrays: dict[str, np.ndarray], place: str) -> Entry:
    values = {x.name: getattr(origin, x.name) for x in dataclasses.fields(origin) if x.init}
    try:
        return _describe(values, arrays, place)
    except TypeError:
        # An environment of the user's own class cannot be saved. The fit then keeps its window.
        return _describe(values | {"sources": ()}, arrays, place)


def _instance(kind: type, fields: dict[str, Any]) -> Any:
    if set(fields) != set(_saved_fields(kind)):
        raise ValueError(f"its {kind.__name__} has the wrong fields")
    if kind is ExtendedState or issubclass(kind, tuple):
        return kind(**fields)
    if issubclass(kind, baths.ExponentSum):
        # Noise by name keeps only its terms, which are checked like those of any sum.
        fields = vars(baths.ExponentSum(**fields))
    elif kind.__name__ in baths.__all__:
        try:
            inspect.signature(kind).bind(**fields)
        except TypeError:
            pass  # Built from a function that was not kept, so it cannot be checked again.
        else:
            return kind(**fields)
    instance = object.__new__(kind)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


def _rebuild(entry: Entry, arrays: Mapping[str, np.ndarray], version: int) -> Any:
    match entry:
        case None | bool() | int() | float() | str():
            return entry
        case {"complex": [real, imag]}:
            return complex(real, imag)
        case {"list": items}:
            return [_rebuild(item, arrays, version) for item in items]
        case {"tuple": items}:
            return tuple(_rebuild(item, arrays, version) for item in items)
        case {"dict": pairs}:
            return {
                _rebuild(key, arrays, version): _rebuild(item, arrays, version)
                for key, item in pairs
            }
        case {"numpy": name}:
            return arrays[name]
        case {"scalar": name}:
            return arrays[name][()]
        case {"jax": name}:
            return jnp.asarray(arrays[name])
        case {"method": data}:
            return method_from_data(_rebuild(data, arrays, version))
        case {"chosen": held}:
            return Attached(_rebuild(held, arrays, version))
        case {"class": name, "fields": dict(fields)} if name in SAVED_CLASSES:
            values = {field: _rebuild(item, arrays, version) for field, item in fields.items()}
            for later in range(version + 1, VERSION + 1):
                values |= copy.deepcopy(_ADDED_FIELDS[later].get(name, {}))
            instance = _instance(SAVED_CLASSES[name], values)
            origins = [FitOrigin(**_rebuild(x, arrays, version)) for x in entry.get("origins", ())]
            return instance.with_origins(*origins) if origins else instance
    raise ValueError(f"it has the unknown entry {entry!r:.60}")


def save(path: str | os.PathLike[str], value: Unchecked) -> None:
    """Write a bath or a result to `path`, for `load`.

    The file is a NumPy `.npz` archive without pickles, and has exactly the name given. It
    replaces an older file only once it is complete.

    Args:
        path: The file.
        value: Exponents, an environment, a lead, a pulse, a method, or the result of `solve`,
            `steady_state`, `compare`, `sweep`, `optimize` or `least_squares`; or dicts, lists and
            tuples of these and of arrays, numbers and strings.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Call `save(path, value)`: `path` is a {type(path).__name__}.")
    arrays: dict[str, Any] = {}
    manifest = {"format": FORMAT, "version": VERSION, "value": _describe(value, arrays, "value")}
    with atomic_write(Path(path).expanduser()) as file:
        np.savez(file, manifest=np.array(json.dumps(manifest).encode()), **arrays)


def _checked_arrays(file: BinaryIO) -> Mapping[str, np.ndarray]:
    # NumPy alone would miss a damaged shape, since it then stops reading before the checksum.
    with zipfile.ZipFile(file) as archive:
        if (damaged := archive.testzip()) is not None:
            raise ValueError(f"{damaged} fails its checksum")
    file.seek(0)
    return np.load(file, allow_pickle=False)


def _manifest(archive: Mapping[str, np.ndarray]) -> dict[str, Any] | None:
    manifest = json.loads(archive["manifest"].item()) if "manifest" in archive else None
    return manifest if isinstance(manifest, dict) and manifest.get("format") == FORMAT else None


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, or the checkpoint folder of a sweep. Nothing is run as code.

    Args:
        path: A file from `save`, of this release or an earlier one, or the `checkpoint` of `sweep`.

    Returns:
        What was saved. For a checkpoint, a `SweepResult` of the finished members along one axis,
        whose parameter "member" is each one's flat index in the whole sweep. Its `values` are
        `(members, ...)`: one array, or a tuple of all the function's arrays and then of their
        gradients.

    Raises:
        ValueError: If the file is damaged, foreign, or from a newer version of the format.
    """
    if Path(path).expanduser().is_dir():
        return finished_members(Path(path).expanduser())
    with Path(path).expanduser().open("rb") as file:
        is_archive = b"PK\x03\x04".startswith(file.read(4))
        file.seek(0)
        try:
            archive = _checked_arrays(file) if is_archive else {}
            manifest = _manifest(archive)
            is_newer = manifest is not None and manifest["version"] > VERSION
            if manifest is not None and not is_newer:
                return _rebuild(manifest["value"], archive, manifest["version"])
        except MemoryError:
            raise
        except Exception as error:  # A flipped bit can raise nearly anything inside zipfile.
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Restore it from a copy, or save again."
            ) from error
    if manifest is None:
        raise ValueError(
            f"{path} was not written by `nmjax.save`. For a table of J, use "
            "`read_spectral_density`."
        )
    raise ValueError(
        f"{path} has version {manifest['version']} of the format, and this nmjax reads up to "
        f"version {VERSION}. Upgrade nmjax."
    )
