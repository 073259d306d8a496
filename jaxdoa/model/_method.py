"""The base of all methods: static sizes, and hyperparameters as pytree leaves."""

import dataclasses
import math
import numbers
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Complex

from jaxdoa.model._problem import Problem, Solution, Start
from jaxdoa.numerics._checks import is_traced, whole_number

# One value for every iteration, or one an iteration with the last held from there on.
Schedule = float | tuple[float, ...]


class Range(NamedTuple):
    """Where a hyperparameter may lie, and how it may be set."""

    low: float
    high: float
    closed_low: bool
    scheduled: bool
    tunable: bool


def hyperparameter(
    default: Any,
    *,
    high: float = math.inf,
    allow_zero: bool = False,
    scheduled: bool = False,
    tunable: bool = True,
) -> Any:
    """A field of a `Method` that is traced, so that new values compile nothing, and can be tuned.

    Args:
        default: a positive number, or any pytree of arrays, whose values may have any sign.
        high: what a number stays below.
        allow_zero: whether a number may be 0.
        scheduled: whether a number may instead be a sequence, with one an iteration.
        tunable: False keeps it from `tuning.tune`.
    """
    if not (scheduled or isinstance(default, numbers.Real)):
        if high < math.inf:
            raise ValueError("Only a number takes `high`; bound an array where you use it.")
        weights = _checked_weights("A hyperparameter", default)
        # Each method gets a copy, by its check.
        return dataclasses.field(default_factory=lambda: weights, metadata={"weights": tunable})
    limits = Range(0.0, high, allow_zero, scheduled, tunable)
    return dataclasses.field(default=default, metadata={"range": limits})


def size_option(default: int | None, minimum: int) -> Any:
    return dataclasses.field(default=default, metadata={"minimum": minimum})


def ranges(method: "Method | type[Method]") -> dict[str, Range]:
    fields = dataclasses.fields(method)
    return {field.name: field.metadata["range"] for field in fields if "range" in field.metadata}


def weight_fields(method: "Method | type[Method]") -> dict[str, bool]:
    """The hyperparameters that are pytrees of arrays, and whether each may be tuned."""
    fields = dataclasses.fields(method)
    return {each.name: each.metadata["weights"] for each in fields if "weights" in each.metadata}


def _checked_weights(name: str, tree: Any) -> Any:
    def checked(leaf: Any) -> Any:
        if is_traced(leaf):
            return leaf
        values = np.array(leaf)
        if values.dtype.kind not in "biufc":
            raise TypeError(f"{name} must hold only numbers and arrays of them, not {leaf!r}.")
        if not np.isfinite(values).all():
            raise ValueError(f"{name} holds NaN or infinity; give finite values.")
        values.flags.writeable = False
        return values

    return jax.tree.map(checked, tree)


def _identity(method: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(method)
    return structure, *((np.shape(x), np.asarray(x).astype(complex).tobytes()) for x in leaves)


def _checked(name: str, value: Any, limits: Range) -> Any:
    if is_traced(value):
        return value
    values = np.asarray(value)
    if values.dtype.kind not in "iuf" or values.ndim > limits.scheduled or values.size == 0:
        wanted = "a number, or a sequence with one an iteration" if limits.scheduled else "a number"
        raise TypeError(f"{name} must be {wanted}, not {value!r}.")
    above = values >= limits.low if limits.closed_low else values > limits.low
    if not (above & (values < limits.high)).all():
        interval = f"{'[' if limits.closed_low else '('}{limits.low:g}, {limits.high:g})"
        raise ValueError(f"{name} must lie in {interval}, not {value!r}.")
    return tuple(map(float, values)) if values.ndim else float(values)


@dataclasses.dataclass(frozen=True)
class Method:
    """An estimator with its settings. Pass one to `estimate` as `method=`.

    To add your own, subclass it as a frozen dataclass with a `name` and a `propose`. Its fields are
    static, so they must be hashable, except those made by `hyperparameter`, which are traced. With
    `finish = True` the proposals go through the same fit and count as those of "mp".
    """

    name: ClassVar[str]
    finish: ClassVar[bool] = False
    _per_snapshot: ClassVar[bool] = False  # whether it reads more than the sample covariance
    _lockstep: ClassVar[bool] = False  # whether its trials take so alike that a CPU gains by `vmap`

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)
        if not hasattr(cls, "name") and not cls.__module__.startswith("jaxdoa."):
            cls.name = cls.__name__
        own = [each for each in vars(cls).values() if isinstance(each, dataclasses.Field)]
        if weight_fields(cls) or any("weights" in each.metadata for each in own):
            # Those that `dataclass` would write cannot take arrays.
            cls.__eq__ = lambda a, b: type(a) is type(b) and _identity(a) == _identity(b)  # type: ignore[method-assign]
            cls.__hash__ = lambda method: hash(_identity(method))  # type: ignore[method-assign, assignment]

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "range" in field.metadata:
                value = _checked(field.name, value, field.metadata["range"])
            elif "weights" in field.metadata:
                value = _checked_weights(field.name, value)
            elif isinstance(field.default, bool):
                if not isinstance(value, bool | np.bool_):
                    raise TypeError(f"{field.name} must be True or False, not {value!r}.")
                value = bool(value)
            elif "minimum" in field.metadata and (value is not None or field.default is not None):
                value = whole_number(field.name, value, field.metadata["minimum"])
            vars(self)[field.name] = value

    def _flatten(self) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
        traced = [*ranges(self), *weight_fields(self)]
        static = tuple(item for item in sorted(vars(self).items()) if item[0] not in traced)
        return [getattr(self, name) for name in traced], static

    @classmethod
    def _unflatten(cls, static: tuple[tuple[str, Any], ...], leaves: Any) -> Self:
        method = object.__new__(cls)
        vars(method).update(static)
        vars(method).update(zip([*ranges(cls), *weight_fields(cls)], leaves, strict=True))
        return method

    def _as_arrays(self, dtype: Any) -> Self:
        """Every hyperparameter as an array of fixed shape, so new values compile nothing."""
        leaves = []
        for name, limits in ranges(self).items():
            value = getattr(self, name)
            values = (jax.numpy if is_traced(value) else np).asarray(value, dtype)
            if limits.scheduled:
                held = np.minimum(np.arange(vars(self)["max_iterations"]), values.size - 1)
                values = values.reshape(-1)[held]
            leaves.append(values)

        def in_precision(leaf: Any) -> Any:
            leaf = leaf if is_traced(leaf) else np.asarray(leaf)
            kinds = {"f": dtype, "c": np.result_type(dtype, np.complex64)}
            return leaf.astype(kinds.get(leaf.dtype.kind, leaf.dtype))

        leaves += [jax.tree.map(in_precision, getattr(self, name)) for name in weight_fields(self)]
        return self._unflatten(self._flatten()[1], leaves)

    def _at_iteration(self, iteration: Any) -> Self:
        """The method, already `_as_arrays`, with each schedule read at one iteration."""
        leaves = [
            jax.numpy.asarray(getattr(self, name))[iteration if limits.scheduled else ...]
            for name, limits in ranges(self).items()
        ]
        leaves += [getattr(self, name) for name in weight_fields(self)]
        return self._unflatten(self._flatten()[1], leaves)

    def propose(
        self, snapshots: Complex[Array, "sensors snapshots"], array: Any, slots: int
    ) -> Array:
        """One trial's angles in radians, at most `slots` of them, with NaN for none.

        It is traced, so it must be written in JAX. The snapshots are finite and of unit mean power.
        For any array but a `ULA`, each angle is a pair of azimuth and elevation.
        """
        raise NotImplementedError(
            f"{type(self).__name__} must define propose(snapshots, array, slots)."
        )

    @property
    def _finished(self) -> bool:
        """Whether the method only proposes sources, which the finish then fits and counts."""
        return self.finish

    def _start(self, problem: Problem, split: Any) -> Start | None:
        """A built-in method's proposals for the finish; None leaves them to `propose`."""
        return None

    def _solve(self, problem: Problem) -> Solution | None:
        """The built-in methods work on the normalised problem; None leaves it to `propose`."""
        return None
