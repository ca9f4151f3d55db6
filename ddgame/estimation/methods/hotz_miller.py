"""The Hotz-Miller design: the exact value of the first stage's behaviour, repeated for ever."""

from collections.abc import Sequence
from dataclasses import dataclass

from ddgame.estimation.methods.two_step import Designer
from ddgame.numerics.arrays import Array
from ddgame.player.design import Design, design_from_values, hotz_miller_values
from ddgame.player.view import Stage


@dataclass(frozen=True)
class HotzMiller(Designer):
    is_exact = True

    def for_player(self, stages: Sequence[Stage], player: int, memory: dict[int, Array]) -> list[Design]:
        view = stages[0].view(player)
        memory[player] = hotz_miller_values(view, memory.get(player))
        return [design_from_values(view, memory[player])]
