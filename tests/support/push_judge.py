"""Judges a run with pushes by the automaton and the model's moves alone, with networkx and no shield."""

import networkx as nx


class PushJudge:
    def __init__(self, system, automaton):
        self.system, self.automaton = system, automaton
        self.product = graph = nx.DiGraph()
        for state in system.states:
            targets = {to for action in range(system.num_actions) for to in system.leads_to(state, action)}
            for edge in automaton.edges:
                if edge.accepts(system.labels_of(state)):
                    graph.add_edges_from(((state, edge.source), (to, edge.target)) for to in targets)
        self.live = set()
        for part in nx.strongly_connected_components(graph):
            node = next(iter(part))
            if (len(part) > 1 or graph.has_edge(node, node)) and any(
                s in automaton.accepting for _, s in part
            ):
                self.live |= nx.ancestors(graph, node) | part

    def reset(self, state):
        self.state, self.runs = state, set(self.automaton.initial)
        self.gap, self.setback, self.was_pushed = 0, 0, False

    def step(self, action, arrived, info, gap_bound, is_exact=True):
        """With `is_exact`, a violation is due only where no path at all satisfies the formula."""
        is_push = arrived not in self.system.leads_to(self.state, action)
        labels = self.system.labels_of(self.state)
        self.runs = {e.target for e in self.automaton.edges if e.source in self.runs and e.accepts(labels)}
        self.state, self.gap, self.was_pushed = arrived, self.gap + 1, self.was_pushed or is_push
        alive = {run for run in self.runs if (arrived, run) in self.live}

        assert info["mismatch"] is is_push
        assert info["violated"] or alive, "a violation was not reported"
        assert not (info["violated"] and alive and is_exact), "the task can still be done"
        assert not info["accepting"] or (alive & self.automaton.accepting and not info["violated"])
        assert info["setback"] >= self.setback and (self.was_pushed or info["setback"] == 0)
        assert is_push or self.gap == 1 or info["setback"] == self.setback
        if gap_bound is not None and not info["violated"]:
            assert self.gap + (not info["accepting"]) <= gap_bound + info["setback"]
        self.gap, self.setback = (0, 0) if info["accepting"] else (self.gap, info["setback"])
        return is_push
