"""Naming the arrays and axes of a sweep, for xarray."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PyTree

from nmjax._util.errors import import_extra
from nmjax.solvers.result import Result, SteadyState
from nmjax.sweeps.space import Space

if TYPE_CHECKING:
    import xarray

_MATRIX = ("row", "column")
# The names of the last axes of each field, where the function returns one of these classes.
_FIELD_AXES = {
    Result: {
        "times": ("time",),
        "power": ("time",),
        "work": ("time",),
        "heat_currents": ("time", "coupling"),
        "particle_currents": ("time", "coupling"),
        "heat": ("time", "coupling"),
        "bath_heat_currents": ("time", "coupling"),
        "interaction_energy": ("time", "coupling"),
        "bath_heat": ("time", "coupling"),
        "total_work": ("time",),
        "cycle_heat": ("coupling",),
        "cycle_bath_heat": ("coupling",),
        "states": ("time", *_MATRIX),
        "expectations": ("time", "operator"),
        "e_ops": ("operator", *_MATRIX),
        "rho0": _MATRIX,
        "final_state": _MATRIX,
    },
    SteadyState: {
        "heat_currents": ("coupling",),
        "particle_currents": ("coupling",),
        "bath_heat_currents": ("coupling",),
        "interaction_energy": ("coupling",),
        "state": _MATRIX,
        "extended_state": _MATRIX,
    },
}


def named_leaves(tree: PyTree, root: str = "value") -> list[tuple[str, np.ndarray]]:
    """Each array of `tree`, named by its path."""
    named = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator="_")
        if isinstance(leaf, np.ndarray):
            named.append((name if name.isidentifier() else f"{root}_{name}".rstrip("_"), leaf))
    return named


def to_dataset(
    space: Space, values: PyTree, gradients: dict[str, PyTree], marks: dict[str, np.ndarray]
) -> "xarray.Dataset":
    """The `xarray.Dataset` of a sweep. `marks` have one entry for each member."""
    xarray = import_extra("xarray", "xarray")
    coordinates = {}
    parameter_axes = {}
    for name, given in space.parameters.items():
        if isinstance(given, np.ndarray):
            parameter_axes[name] = _own_axes(name, given.ndim - 1)
            label = name if given.ndim == 1 else f"{name}_values"
            coordinates[label] = ((space.dim_of(name), *parameter_axes[name]), given)
    variables = {}

    def axes_of(name: str, count: int) -> tuple[str, ...]:
        """Names for the `count` axes of a value that follow the sweep's own."""
        known = _FIELD_AXES.get(type(values), {}).get(name, ())
        axes = _own_axes(name, count - len(known)) + known
        return tuple(f"{axis}_" if axis in space.parameters else axis for axis in axes)

    def add(name: str, axes: tuple[str, ...], array: np.ndarray) -> None:
        # The user's names may clash with ours, and xarray has one namespace for all.
        while name in variables or name in coordinates or name in space.dims:
            name += "_"
        variables[name] = ((*space.dims, *axes), array)

    for name, mark in marks.items():
        add(name, (), mark)
    if isinstance(values, Result):
        times = np.reshape(values.times, (space.size, -1))
        # The times can label an axis only if every member has the same.
        if (times == times[0]).all():
            (time,) = axes_of("times", 1)
            coordinates[time] = (time, times[0])
    for name, array in named_leaves(values):
        add(name, axes_of(name, array.ndim - len(space.dims)), array)
    for parameter, gradient in gradients.items():
        last = parameter_axes[parameter]
        for name, array in named_leaves(gradient):
            axes = axes_of(name, array.ndim - len(space.dims) - len(last))
            add(f"d{name}_d{parameter}", axes + last, array)
    return xarray.Dataset(variables, coordinates)


def _own_axes(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}_dim_{axis}" for axis in range(count))
