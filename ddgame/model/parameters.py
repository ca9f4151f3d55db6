"""The names of the free parameters, and where each player and type finds its own among them."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ddgame.errors import Faults, InputError, suggest
from ddgame.model.payoffs import Term
from ddgame.numerics.arrays import Array, Indices

#: Values by name. A per-player or per-type parameter takes a list, or one entry per full name such as ``fc[sams]``.
Values = Mapping[str, ArrayLike]


class Parameters:
    """The layout of the vector ``θ``.

    Attributes
    ----------
    columns
        The free parameters as the payoffs name them. A player's design has one column for each.
    names
        One name per entry of ``θ``: ``rs``, ``fc[sams]``, ``vp0[type2]`` or ``fc[sams,type2]``.
    slots
        ``(types, N, columns)``: the entry of ``θ`` that multiplies each column.
    """

    def __init__(self, terms: Sequence[Term], players: Sequence[str], n_types: int) -> None:
        free = {term.parameter: term for term in terms if term.fixed is None}
        self.fixed = {term.parameter: term.fixed for term in terms if term.fixed is not None}
        self.columns = tuple(free)
        self.types = tuple(f"type{number + 1}" for number in range(n_types))
        self.slots: Indices = np.empty((n_types, len(players), len(free)), dtype=np.intp)
        self._entries: dict[str, Indices] = {}
        names: list[str] = []
        for column, (name, term) in enumerate(free.items()):
            kinds, owners = self.types if term.per_type else [""], players if term.per_player else [""]
            labels = [",".join(filter(None, (owner, kind))) for kind in kinds for owner in owners]
            entries = len(names) + np.arange(len(labels)).reshape(len(kinds), len(owners))
            self.slots[:, :, column] = entries
            self._entries[name] = entries.reshape([len(kinds)] * term.per_type + [len(owners)] * term.per_player)
            names += [f"{name}[{label}]" if label else name for label in labels]
        self.names = tuple(names)
        self._entries |= {name: np.array(index) for index, name in enumerate(names)}

    @property
    def share_names(self) -> tuple[str, ...]:
        return tuple(f"share[{kind}]" for kind in self.types) if len(self.types) > 1 else ()

    def vector(self, values: Values, default: Array | None = None) -> Array:
        """``θ`` from values by name. Without a ``default``, every parameter must be there."""
        theta = np.full(len(self.names), np.nan) if default is None else default.copy()
        faults = Faults()
        for name, value in values.items():
            with faults.at(name):
                if name in self._entries:
                    theta[self._entries[name]] = _as_shape(value, self._entries[name].shape)
                elif name in self.fixed:
                    if _as_shape(value, ()) != self.fixed[name]:
                        raise InputError(f"its payoff term fixes it at {self.fixed[name]:g}. Change it there.")
                elif not (self.share_names and name in ("share", *self.share_names)):
                    raise InputError(f"no payoff has this parameter. {suggest(name, self._entries)}")
        faults.raise_any()
        if missing := [name for name, value in zip(self.names, theta, strict=True) if np.isnan(value)]:
            raise InputError(f"no value for {', '.join(missing)}. Give one for every parameter.")
        return theta

    def shares(self, values: Values) -> Array:
        """The types' shares of markets, from ``share`` (a list) or ``share[type1]``, ``share[type2]``, …"""
        if not self.share_names:
            return np.ones(1)
        given = values.get("share", [values.get(name, np.nan) for name in self.share_names])
        shares = np.asarray(given, dtype=float)
        if shares.shape != (len(self.types),) or not (shares > 0).all() or abs(shares.sum() - 1) > 1e-6:
            raise InputError(f"share: give {len(self.types)} positive numbers that sum to 1, one for each type.")
        return shares / shares.sum()

    def type_order(self, theta: Array) -> Indices:
        """The types in increasing order of the first per-type parameter, then the second, and so on."""
        return np.lexsort(theta[self.slots].mean(axis=1).T[::-1])

    def reordered(self, theta: Array, order: Indices) -> Array:
        """``θ`` with the types relabelled, so that the new type ``k`` is the old ``order[k]``."""
        moved = theta.copy()
        moved[self.slots] = theta[self.slots[order]]
        return moved

    def named(self, theta: Array) -> dict[str, float]:
        return dict(zip(self.names, map(float, theta), strict=True))

    def coefficients(self, theta: Array, market_type: int = 0) -> Array:
        """``(N, columns)``: what multiplies each player's columns."""
        return theta[self.slots[market_type]]


def _as_shape(value: ArrayLike, shape: tuple[int, ...]) -> Array:
    wanted = f"a list of {' lists of '.join(map(str, shape))} finite numbers" if shape else "one finite number"
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"give {wanted}.") from None
    if array.shape not in (shape, ()) or not np.isfinite(array).all():
        raise InputError(f"give {wanted}.")
    return array
