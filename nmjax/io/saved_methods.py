"""A method, with any record of a run, as the plain data that a file holds."""

import dataclasses
from typing import Any

import equinox as eqx

from nmjax._util.fields import with_fields
from nmjax.methods.adiabatic.engine import Superadiabatic
from nmjax.methods.bloch_redfield import BlochRedfield
from nmjax.methods.cumulant.engine import PiecewiseCumulant
from nmjax.methods.cumulant.method import Cumulant
from nmjax.methods.engines import ENGINES, BandedFactorisation
from nmjax.methods.exact import Exact
from nmjax.methods.gkls import GlobalGKLS, LocalGKLS
from nmjax.methods.heom.method import HEOM
from nmjax.methods.method import Method
from nmjax.methods.plan import Convergence, Record
from nmjax.methods.process_tensor.method import ProcessTensor
from nmjax.methods.process_tensor.workload import ModalCollocation
from nmjax.methods.redfield import Redfield
from nmjax.methods.tcl.method import TCL

Data = dict[str, Any]

# A file can name only these classes, so that loading one never runs foreign code.
_METHODS = {
    kind.__name__: kind
    for kind in (Redfield, Cumulant, TCL, BlochRedfield, GlobalGKLS, LocalGKLS)
    + (HEOM, ProcessTensor, Exact)
}
_ENGINES = {
    kind.__name__: kind for kind in (*ENGINES, PiecewiseCumulant, Superadiabatic, ModalCollocation)
}
# These options are objects of diffrax, which a file holds by the names of their classes.
_OF_DIFFRAX = "solver", "adjoint"


def method_as_data(method: Method, place: str) -> Data:
    """The class, the arguments and the record of one of nmjax's own methods."""
    kind = type(method)
    if _METHODS.get(kind.__name__) is not kind:
        raise TypeError(
            f"`{place}` is a {kind.__name__}, and a file can hold only nmjax's own methods. Make "
            "it again in your program."
        )
    names = [field.name for field in dataclasses.fields(kind) if not field.name.startswith("_")]
    arguments = {name: getattr(method, name) for name in names}
    for name in _OF_DIFFRAX:
        if arguments[name] is not None:
            arguments[name] = _diffrax_name(arguments[name], f"{place}.{name}")
    record = None if method._record is None else _record_as_data(method._record)
    if isinstance(method, ProcessTensor):
        # A tensor is saved as its paths, from which it is built again.
        arguments["_sampling"] = method._sampling
    return {"kind": kind.__name__, "arguments": arguments, "record": record}


def method_from_data(data: Data) -> Method:
    arguments = dict(data["arguments"])
    for name in _OF_DIFFRAX:
        if arguments[name] is not None:
            arguments[name] = _from_diffrax_name(arguments[name])
    method = _METHODS[data["kind"]](**arguments)
    if data["record"] is None:
        return method
    return with_fields(method, _record=_record_from_data(data["record"]))


def _record_as_data(record: Record) -> Data:
    return {
        "engine": type(record.engine).__name__,
        "settings": dataclasses.asdict(record.engine),
        "fits": record.fits,
        "convergence": None if record.convergence is None else tuple(record.convergence),
        "remarks": record.remarks,
    }


def _record_from_data(data: Data) -> Record:
    settings = data["settings"]
    if settings.get("fallback") is not None:
        settings = settings | {"fallback": BandedFactorisation(**settings["fallback"])}
    engine = _ENGINES[data["engine"]](**settings)
    convergence = None if data["convergence"] is None else Convergence(*data["convergence"])
    return Record(engine, data["fits"], convergence, data["remarks"])


def _diffrax_name(option: eqx.Module, place: str) -> str:
    name = type(option).__name__
    try:
        is_default = eqx.tree_equal(_from_diffrax_name(name), option)
    except (TypeError, ValueError):
        is_default = False
    if not is_default:
        raise TypeError(
            f"`{place}` has settings or a class of its own, and a file can hold only diffrax's "
            "defaults. Make the method again in your program."
        )
    return name


def _from_diffrax_name(name: str) -> eqx.Module:
    import diffrax  # It is slow to import.

    kind = getattr(diffrax, name, None)
    bases = diffrax.AbstractSolver, diffrax.AbstractAdjoint
    if not (isinstance(kind, type) and issubclass(kind, bases)):
        raise ValueError(f"{name!r} is no solver or adjoint of diffrax")
    return kind()
