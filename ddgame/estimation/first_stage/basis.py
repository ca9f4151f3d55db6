"""The first stage's regressors: polynomials in the states, and formulas such as the payoffs' own terms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations_with_replacement

import numpy as np

from ddgame.errors import InputError, located
from ddgame.estimation.options import FirstStage
from ddgame.estimation.sample import Sample
from ddgame.model.game import Game
from ddgame.model.payoffs import evaluate, names_in
from ddgame.model.variables import Variable
from ddgame.numerics.arrays import Array, Indices, Mask
from ddgame.numerics.kronecker import apply_factors
from ddgame.numerics.memory import require_memory
from ddgame.player.beliefs import expected_terms

MAX_DEGREE = 12
#: Penalties on regressors of unit variance. That of a linear term is too weak to matter unless the data are
#: separated. A term of degree g ≥ 2 gets 4^(g−1): a prior standard deviation that halves with each degree.
_LINEAR_RIDGE, _RIDGE_GROWTH = 0.01, 4.0
#: Each period gets slopes of its own only if that adds no more coefficients than this.
_MAX_PERIOD_SLOPES = 240


@dataclass(frozen=True)
class Factor:
    """Orthonormal polynomials in one variable, from degree 0, under its law in the sample.

    ``table`` is ``(degrees, points)`` for the period or an exogenous ``axis``, and ``(degrees, players, Ω)`` for a
    function of the own states. ``at_cells`` is ``(degrees, players or 1, n)``.
    """

    kind: str
    axis: int
    table: Array
    at_cells: Array


@dataclass(frozen=True)
class Product:
    """One regressor: a power of each factor, and perhaps confined to one player or period."""

    powers: tuple[int, ...]
    player: int | None = None
    period: int | None = None


class Ingredients:
    """The factors and formulas for the logit of some ``players``: all of them if it is pooled, else one."""

    def __init__(
        self, game: Game, sample: Sample, players: Sequence[int], settings: FirstStage, timed: bool = True
    ) -> None:
        self.game, self.sample, self.players, self._settings = game, sample, list(players), settings
        self.timed = timed and sample.n_periods > 1
        self._visits = sample.counts[:, self.players].sum(axis=0)
        self.factors = [factor for factor in self._all_factors() if len(factor.table) > 1]

    def _all_factors(self) -> Iterator[Factor]:
        game, cells = self.game, self.sample.all_cells
        if self.timed:
            yield self._factor("period", 0, np.arange(self.sample.n_periods, dtype=float), self.sample.cell_periods)
        for axis in sorted(game.dependence.choice_axes):
            yield self._factor("exogenous", axis, game.exogenous[axis].values, cells.exogenous[axis])
        for index in range(len(game.own)):
            # A pooled logit treats the rivals alike; a player's own logit tells them apart.
            variables = [Variable("own", index, "self"), Variable("own", index, "rivals")]
            if len(self.players) == 1 and not game.exchangeable:
                variables = [Variable("own", index, player) for player in range(game.n_players)]
            for variable in variables:
                values = np.stack([np.ravel(game.variables.field(variable, i, 0)) for i in self.players])
                yield self._factor("own", 0, values, cells.own)

    def _factor(self, kind: str, axis: int, values: Array, points: np.ndarray) -> Factor:
        rows = np.atleast_2d(values)
        visits = self._visits if len(rows) > 1 else self._visits.sum(axis=0, keepdims=True)
        mass = np.stack([np.bincount(points, each, rows.shape[1]) for each in visits]).reshape(values.shape)
        table = _orthonormal(values, mass / max(mass.sum(), 1e-300))
        return Factor(kind, axis, table, table.reshape(len(table), *rows.shape)[:, :, points])

    @cached_property
    def user_terms(self) -> "Formulas":
        game, columns = self.game, []
        for number, term in enumerate(self._settings.terms, 1):
            with located(f"estimation.first_stage.terms, number {number}"):
                used = {name: game.variables[name] for name in names_in(term)}
                if any(variable.kind == "action" for variable in used.values()):
                    raise InputError("a first-stage term can use only the states and `t`, not current actions.")
                columns.append(
                    {
                        (t, i): evaluate(term, {n: game.variables.field(v, i, t) for n, v in used.items()}, game.space)
                        for t, i in self._slots()
                    }
                )
        return self._standardised(columns)

    @cached_property
    def payoff_terms(self) -> "Formulas":
        """The payoffs' terms, with rivals acting at random, since a polynomial can miss their shape."""
        game = self.game
        even = [np.full((game.n_actions, *(1,) * len(game.space.shape)), 1 / game.n_actions)] * game.n_players
        fields = {(t, i): expected_terms(game.payoff_tables(i, t), even) for t, i in self._slots()}
        columns = []
        for index, term in enumerate(game.payoffs):
            column = {slot: terms[index] for slot, terms in fields.items()}
            if term.per_player and len(self.players) > 1 and names_in(term.formula):
                columns += [{slot: column[slot] * (slot[1] == i) for slot in column} for i in self.players]
            else:
                columns.append(column)
        return self._standardised(columns)

    def _slots(self) -> list[tuple[int, int]]:
        return [(t, i) for t in range(self.sample.n_periods) for i in self.players]

    def _standardised(self, columns: list[dict[tuple[int, int], Array]]) -> "Formulas":
        kept, at_cells = [], []
        mass = self._visits / max(self._visits.sum(), 1e-300)
        for column in columns:
            cells = list(enumerate(self.sample.cells))
            values = np.stack([np.concatenate([each.take(column[t, i]) for t, each in cells]) for i in self.players])
            mean = np.vdot(mass, values)
            if (spread := np.sqrt(np.vdot(mass, (values - mean) ** 2))) > 1e-10 * abs(mean):
                kept.append({slot: (field - mean) / spread for slot, field in column.items()})
                at_cells.append((values - mean) / spread)
        return Formulas(kept, at_cells)


@dataclass(frozen=True)
class Formulas:
    """Standardised regressors as a field for each period and player, and at the cells, ``(players, n)``."""

    fields: list[dict[tuple[int, int], Array]]
    at_cells: list[Array]

    def __add__(self, other: "Formulas") -> "Formulas":
        return Formulas(self.fields + other.fields, self.at_cells + other.at_cells)


class Basis:
    """All products of the factors up to a total ``degree``, constants for the players and periods, and formulas.

    With ``period_slopes`` each period also has its own linear terms, which a penalty shrinks to the common ones.
    """

    def __init__(self, ingredients: Ingredients, degree: int, period_slopes: bool) -> None:
        self.ingredients, factors, sample = ingredients, ingredients.factors, ingredients.sample
        powers = list(monomials(ingredients, degree))
        self.products = [Product(each) for each in powers]
        if len(ingredients.players) > 1:
            self.products += [Product(powers[0], player=player) for player in ingredients.players]
        if ingredients.timed:
            timed = [k for k, factor in enumerate(factors) if factor.kind == "period"]
            linear = [each for each in powers if sum(each) == 1 and not any(each[k] for k in timed)]
            varying = [powers[0], *(linear if period_slopes and has_period_slopes(ingredients) else [])]
            self.products += [Product(each, period=t) for each in varying for t in range(sample.n_periods)]
        self.formulas = ingredients.user_terms + ingredients.payoff_terms if degree else ingredients.user_terms

    def __len__(self) -> int:
        return len(self.products) + len(self.formulas.fields)

    @property
    def degrees(self) -> Indices:
        return np.array([sum(each.powers) for each in self.products] + [1] * len(self.formulas.fields))

    def margin(self, present: bool) -> Mask:
        """Which regressors are the margin, if there is one: those of the top degree."""
        return present & (self.degrees == self.degrees.max())

    def ridge(self, scale: float, period_ridge: float | None, margin: bool) -> Array:
        """The penalty on each coefficient. With ``margin`` the top degree is penalised like the next one."""
        degrees = self.degrees + self.margin(margin)
        ridge = scale * np.where(degrees > 1, _RIDGE_GROWTH ** (degrees - 1.0), _LINEAR_RIDGE)
        ridge[[k for k, each in enumerate(self.products) if each.period is not None and any(each.powers)]] = (
            period_ridge or 1.0
        )
        return ridge

    @cached_property
    def regressors(self) -> Array:
        """``(players · n, len(self))``, player by player."""
        sample, players = self.ingredients.sample, self.ingredients.players
        require_memory(16.0 * len(self) * len(players) * len(sample.all_cells), "the first stage", "Lower its degree.")
        table = np.empty((len(self), len(players), len(sample.all_cells)))
        # Products come in order of degree, so each is an earlier one times one factor.
        done: dict[tuple[int, ...], Array] = {}
        for row, product in zip(table, self.products, strict=False):
            powers = product.powers
            if powers in done:
                row[:] = done[powers]
            elif any(powers):
                last = max(k for k, power in enumerate(powers) if power)
                earlier = done[(*powers[:last], 0, *powers[last + 1 :])]
                done[powers] = np.multiply(earlier, self.ingredients.factors[last].at_cells[powers[last]], out=row)
            else:
                row[:] = 1.0
                done[powers] = row
            if product.player is not None:
                row[np.not_equal(players, product.player)] = 0.0
            if product.period is not None:
                row[:, sample.cell_periods != product.period] = 0.0
        for row, values in zip(table[len(self.products) :], self.formulas.at_cells, strict=True):
            row[:] = values
        return table.reshape(len(self), -1).T

    def gaps(self, coefficients: Array, period: int, player: int) -> Array:
        """The fitted index ``(A−1, z…, Ω)`` at every state, from coefficients ``(A−1, len(self))``.

        The coefficients are laid out as a small tensor of powers and expanded one exogenous axis at a time, so no
        matrix of states by regressors is formed.
        """
        game, factors = self.ingredients.game, self.ingredients.factors
        powers = np.array([each.powers for each in self.products], dtype=np.intp).reshape(len(self.products), -1)
        applies = [each.player in (None, player) and each.period in (None, period) for each in self.products]
        own = np.ones((len(powers), game.space.block_size)) * np.array(applies)[:, None]
        tables: list[Array | None] = [None] * len(game.exogenous)
        place = np.zeros((len(tables), len(powers)), dtype=np.intp)
        for factor, power in zip(factors, powers.T, strict=True):
            if factor.kind == "exogenous":
                tables[factor.axis], place[factor.axis] = factor.table[: power.max() + 1].T, power
            elif factor.kind == "period":
                own *= factor.table[power, period, None]
            else:
                own *= factor.table[power, self.ingredients.players.index(player)]
        tensor = np.zeros((len(coefficients), *(place.max(axis=1, initial=0) + 1), own.shape[1]))
        actions = np.arange(len(coefficients))[:, None] + np.zeros(len(powers), dtype=np.intp)
        np.add.at(tensor, (actions, *place), coefficients[:, : len(powers), None] * own)
        gaps = apply_factors([None, *tables], tensor)
        formulas = zip(coefficients[:, len(powers) :].T, self.formulas.fields, strict=True)
        # Each formula uses few axes, so their sum stays small until the last of them joins it.
        extra = reduce(
            np.add, (np.multiply.outer(weights, fields[period, player]) for weights, fields in formulas), 0.0
        )
        return np.add(gaps, extra, out=gaps if np.broadcast_shapes(gaps.shape, np.shape(extra)) == gaps.shape else None)


def monomials(ingredients: Ingredients, degree: int) -> Iterator[tuple[int, ...]]:
    """The powers of the factors with total at most ``degree``, lowest first."""
    caps = [len(factor.table) - 1 for factor in ingredients.factors]
    for total in range(degree + 1):
        for picks in combinations_with_replacement(range(len(caps)), total):
            powers = tuple(map(picks.count, range(len(caps))))
            if all(power <= cap for power, cap in zip(powers, caps, strict=True)):
                yield powers


def count_monomials(ingredients: Ingredients, degree: int) -> int:
    by_total = np.ones(1)
    for factor in ingredients.factors:
        by_total = np.convolve(by_total, np.ones(len(factor.table)))[: degree + 1]
    return int(by_total.sum())


def has_period_slopes(ingredients: Ingredients) -> bool:
    periods = ingredients.sample.n_periods
    return periods > 1 and periods * (len(ingredients.factors) - 1) <= _MAX_PERIOD_SLOPES


def _orthonormal(values: Array, mass: Array) -> Array:
    """Stieltjes's recurrence. It stops at the degree that the sample's distinct values can support."""
    centred = values - np.vdot(mass, values)
    spread = np.sqrt(np.vdot(mass, centred**2))
    table = [np.ones_like(values)]
    for _ in range(min(len(np.unique(values[mass > 0].round(12))) - 1, MAX_DEGREE)):
        higher = centred / spread * table[-1]
        for lower in table[-2:]:
            higher -= np.vdot(mass, higher * lower) * lower
        table.append(higher / np.sqrt(np.vdot(mass, higher**2)))
    return np.stack(table)
