"""Which variables feed which payoffs, choices and transitions. The graph has a node per variable, never per state."""

from collections.abc import Iterable, Sequence

import networkx as nx

from ddgame.model.variables import Variable


class Dependence:
    """Decides the exogenous axes along which choices and transition blocks vary; all others are broadcast.

    Parameters
    ----------
    used
        The variables that any payoff uses.
    controlled
        For each own state, whether the action can change its transition.
    """

    def __init__(self, n_players: int, used: Iterable[Variable], controlled: Sequence[bool]) -> None:
        graph = nx.DiGraph()
        graph.add_node("payoffs")
        graph.add_edges_from((("exogenous", each.index), "payoffs") for each in used if each.kind == "exogenous")
        for player in range(n_players):
            graph.add_edge("payoffs", ("choice", player))
            graph.add_node(("block", player))
            for state, moved in enumerate(controlled):
                if moved:
                    graph.add_edge(("choice", player), ("next", player, state))
                # A player's block conditions on its own action, and averages over each rival's.
                graph.add_edges_from((("next", player, state), ("block", i)) for i in range(n_players) if i != player)

        def sources(node: object, kind: str) -> frozenset[int]:
            return frozenset(source[1] for source in nx.ancestors(graph, node) if source[0] == kind)

        #: The exogenous axes on which equilibrium choices depend.
        self.choice_axes = sources(("choice", 0), "exogenous")
        #: For each player, the exogenous axes on which its transition blocks depend.
        self.block_axes = [sources(("block", player), "exogenous") for player in range(n_players)]
        #: For each player, the rivals whose choices enter its transition blocks.
        self.block_rivals = [sources(("block", player), "choice") for player in range(n_players)]
