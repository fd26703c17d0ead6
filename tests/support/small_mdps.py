"""Seeded random systems with random moves, and Storm's verdict on them."""

import random

from rhltl_gym import InfeasibleTaskError, Task, TransitionSystem

LABELS = ("a", "b", "c")
# Spot's text, and Storm's, in which F and G bind loosely.
FORMULAS = {
    "FG a": 'F (G "a")',
    "GF a -> GF b": '(!(G (F "a"))) | (G (F "b"))',
    "GF(a & XXb) & FG !c": '(G (F ("a" & (X (X "b"))))) & (F (G !"c"))',
    "GF a & G !c": '(G (F "a")) & (G !"c")',
    "!c U a": '(!"c") U "a"',
    "GF a & GF b": '(G (F "a")) & (G (F "b"))',
    "FG a | FG b": '(F (G "a")) | (F (G "b"))',
    "G(a -> X !a) & F b": '(G ((!"a") | (X !"a"))) & (F "b")',
    "FG(a | X b)": 'F (G ("a" | (X "b")))',
    "(GF a -> GF b) & (GF b -> GF c)": '((F (G !"a")) | (G (F "b"))) & ((F (G !"b")) | (G (F "c")))',
}


def random_system(seed, most_states=12, most_actions=3):
    """The last states mostly keep to themselves, so that a run can be trapped."""
    draw = random.Random(seed)
    size, moves = draw.randint(4, most_states), {}
    cuts = sorted({size - 1, size - draw.randint(1, 3)})
    for state in range(size):
        block = [s for s in range(size) if sum(s >= cut for cut in cuts) == sum(state >= cut for cut in cuts)]
        options = range(size) if state < cuts[0] else block
        moves[state] = []
        for _ in range(draw.randint(1, most_actions)):
            targets = draw.sample(options, min(len(options), draw.choice([1, 2, 2, 3])))
            shares = [draw.choice([1, 2, 5, 12]) for _ in targets]
            moves[state].append(
                ({t: share / sum(shares) for t, share in zip(targets, shares, strict=True)}, 1)
            )
    chances = dict(zip(LABELS, (0.5, 0.45, 0.2), strict=True))
    labels = {state: [name for name in LABELS if draw.random() < chances[name]] for state in moves}
    return TransitionSystem.from_moves(moves, 0, labels, LABELS)


def random_tasks(seeds, formulas=tuple(FORMULAS), **sizes):
    """Each system with its formula and its task, which is None if no path satisfies it."""
    for seed in seeds:
        system, formula = random_system(seed, **sizes), formulas[seed % len(formulas)]
        try:
            yield system, formula, Task(system, formula, warn=False)
        except InfeasibleTaskError:
            yield system, formula, None


def stochastic_tasks(seeds, *formulas, **sizes):
    return [
        task
        for system, _, task in random_tasks(seeds, *formulas, **sizes)
        if task and not system.is_deterministic
    ]


def storms_probability(system, formula):
    import stormpy
    from stormpy import datastructures, models

    builder, row = (
        datastructures.SparseMatrixBuilder[float](force_dimensions=False, has_custom_row_grouping=True),
        0,
    )
    for state in system.states:
        builder.new_row_group(row)
        for chances in filter(None, (system.chances(state, action) for action in range(system.num_actions))):
            for target in sorted(chances):
                builder.add_next_value(row, target, chances[target])
            row += 1
    labelling = models.StateLabeling(system.num_states)
    for name in (*LABELS, "init"):
        labelling.add_label(name)
    for state in system.states:
        for name in system.labels_of(state) | ({"init"} if state == 0 else set()):
            labelling.add_label_to_state(name, state)
    matrix = builder.build(row, system.num_states, system.num_states)
    model = models.SparseMdp[float](models.SparseModelComponents[float](matrix, labelling))
    environment = stormpy.environments.sound()
    environment.solver().min_max().precision = stormpy.Rational(1e-9)
    question = stormpy.parse_property(f"Pmax=? [{FORMULAS.get(formula, formula)}]")
    return stormpy.model_checking(model, question, environment=environment).get_value(0)
