import random
from xml.sax.saxutils import escape, quoteattr

import networkx as nx
import pytest

from rhltl_gym import LimitError, MapError, Shield, Task, TaskWarning, TransitionSystem
from rhltl_gym.worlds.finite.graphml import read_graphml

pytestmark = pytest.mark.filterwarnings("error::rhltl_gym.TaskWarning")

NAMESPACE = "http://graphml.graphdrawing.org/xmlns"
LABELS_KEY = '<key id="l" for="node" attr.name="labels" attr.type="string"/>'
HALL = '<node id="hall"/><node id="pit"><data key="l">unsafe</data></node><edge source="hall" target="pit"/>'
NAMES = ("dock", "unsafe", "café", "a<b", "two words")


def document(body, keys=LABELS_KEY):
    return f'<graphml xmlns="{NAMESPACE}">{keys}<graph edgedefault="undirected">{body}</graph></graphml>'


@pytest.fixture
def read(tmp_path):
    def read(content, start="hall", **options):
        (tmp_path / "g.graphml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_graphml(tmp_path / "g.graphml", start, **options)

    return read


def moves_of(system, state):
    row = system.index(state)
    pairs = zip(system.successors[row], system.weights[row], strict=True)
    return [(system.states[target], weight) for target, weight in pairs if target >= 0]


class RandomFile:
    """A random labelled graph, and one of the many ways in which GraphML can spell it."""

    def __init__(self, seed):
        self.random = rng = random.Random(seed)
        nodes = [rng.choice(["n", "é ", "a::", "&", ""]) + str(number) for number in range(rng.randint(1, 9))]
        self.labels = {node: frozenset(rng.sample(NAMES, rng.choice([0, 0, 1, 2]))) for node in nodes}
        self.edges = [
            (rng.choice(nodes), rng.choice(nodes), rng.random() < 0.5, rng.choice([1.0, 2.5, 40.0]))
            for _ in range(rng.randint(0, 14))
        ]
        self.default_labels = rng.choice([frozenset(), *self.labels.values()])
        self.default_weight = rng.choice([1.0, 2.5])
        self.prefix = rng.choice(["", "", "g:"])

    def tag(self, name, inside="", /, **attributes):
        pairs = [f" {key.replace('_', '.')}={quoteattr(v)}" for key, v in attributes.items() if v is not None]
        self.random.shuffle(pairs)
        gap = self.random.choice(["", "\n  ", "<!-- <node id='ghost'/> -->"])
        return f"{gap}<{self.prefix}{name}{''.join(pairs)}>{inside}</{self.prefix}{name}>"

    def text(self, value):
        numbered = "".join(f"&#{ord(letter)};" for letter in value)
        return self.random.choice([escape(value), f"\n {escape(value)} ", f"<![CDATA[{value}]]>", numbered])

    def key(self, name, domain, default, kind):
        inside = self.tag("default", self.text(default)) if default or self.random.random() < 0.5 else ""
        scope = {"for": self.random.choice([domain, "all", None])}
        return self.tag(
            "key", inside, id=name[0], attr_name=name, attr_type=self.random.choice([kind, None]), **scope
        )

    def data(self, key, value, is_default):
        return (
            "" if is_default and self.random.random() < 0.8 else self.tag("data", self.text(value), key=key)
        )

    def graph(self, nodes, edges):
        """Each node or edge may take some of those that are left into a graph of its own."""
        directed, parts = self.random.random() < 0.5, []
        while nodes or edges:
            is_node = bool(nodes) and (not edges or self.random.random() < 0.5)
            own = (nodes if is_node else edges).pop()
            nested = ""
            if self.random.random() < 0.3:
                inner = [
                    [left.pop() for _ in range(self.random.randint(0, len(left)))] for left in (nodes, edges)
                ]
                nested = self.graph(*inner)
            parts.append(self.node(own, nested) if is_node else self.edge(own, nested, directed))
        return self.tag("graph", "".join(parts), edgedefault="directed" if directed else "undirected")

    def node(self, node, nested):
        labels = self.labels[node]
        inside = self.data(
            "l", self.random.choice([",", ", "]).join(sorted(labels)), labels == self.default_labels
        )
        inside += self.random.choice(["", self.tag("port", name="north")])
        folder = self.random.choice([None, "group", "folder"]) if nested else None
        return self.tag(
            "node", self.tag("desc", "unsafe") + inside + nested, id=node, yfiles_foldertype=folder
        )

    def edge(self, edge, nested, graph_is_directed):
        source, target, directed, weight = edge
        spellings = (["true", "1"] if directed else ["false", "0"]) + [None] * 3 * (
            directed == graph_is_directed
        )
        inside = self.data(
            "w", self.random.choice([str(weight), f"{weight:e}"]), weight == self.default_weight
        )
        return self.tag(
            "edge", inside + nested, source=source, target=target, directed=self.random.choice(spellings)
        )

    def content(self):
        keys = self.key("labels", "node", ",".join(sorted(self.default_labels)), "string")
        keys += self.key("weight", "edge", "" if self.default_weight == 1 else "2.5", "double")
        namespace = {"xmlns:g" if self.prefix else "xmlns": NAMESPACE}
        root = self.tag("graphml", keys + self.graph(list(self.labels), list(self.edges)), **namespace)
        encoding = self.random.choice(["utf-8", "utf-16", "iso-8859-1", "mac-roman"])
        return f'<?xml version="1.0" encoding="{encoding}"?>{root}'.encode(encoding)


def test_a_random_graph_in_any_spelling_reads_back_the_same(read):
    for seed in range(400):
        written = RandomFile(seed)
        system = read(written.content(), next(iter(written.labels)))
        assert {state: system.labels_of(state) for state in system.states} == written.labels, seed
        arcs = [(source, target, weight) for source, target, _, weight in written.edges]
        arcs += [(b, a, weight) for a, b, directed, weight in written.edges if not directed and a != b]
        found = [(state, *move) for state in system.states for move in moves_of(system, state)]
        assert sorted(found) == sorted(arcs), seed


def test_states_and_actions_keep_the_order_that_networkx_gives(read):
    """Saved policies number their actions so."""
    for seed in range(300):
        rng = random.Random(seed)
        names = rng.sample("abcdefg", 7)
        nodes = [f'<node id="{name}"/>' for name in names]
        edges = [
            f'<edge {rng.choice(["", f"id={quoteattr(str(number))}"])} source="{rng.choice(names)}" '
            f'target="{rng.choice(names)}"><data key="w">{number}</data></edge>'
            for number in range(100, 100 + rng.randint(1, 9))
        ]
        edges += [edge for edge in edges[:1] if "id=" in edge and rng.random() < 0.2]
        kind = rng.choice(["directed", "undirected"])
        if seed % 2:
            inner = f'<graph edgedefault="{kind}">{nodes.pop()}{nodes.pop()}{edges.pop()}</graph>'
            nodes.append(f'<node id="group" yfiles.foldertype="group">{inner}</node>')
        key = '<key id="w" for="edge" attr.name="weight" attr.type="double"/>'
        text = document("".join(rng.sample(nodes + edges, len(nodes + edges))), key).replace(
            "undirected", kind
        )
        graph, system = nx.parse_graphml(text), read(text, "a")
        assert system.states == tuple(graph), seed
        for node in graph:
            assert moves_of(system, node) == [arc[1:] for arc in graph.edges([node], data="weight")], seed


def test_nesting_has_no_depth_limit(read):
    opening = "".join(f'<node id="{depth}"><graph>' for depth in range(3000))
    assert read(document(opening + HALL + "</graph></node>" * 3000)).labels_of("pit") == {"unsafe"}


@pytest.mark.parametrize(
    ("extra", "said"),
    [
        ('<edge source="hall" target="Pit"/>', "'Pit', which is not a declared node. Did you mean 'pit'"),
        ('<node id="pit"><data key="l">dock</data></node>', "'pit' is given twice"),
        ('<node id="a"><graph><node id="pit"><data key="l"/></node></graph></node>', "'pit' is given twice"),
        ('<node id="a"><graph><hyperedge/></graph></node>', "hyperedge"),
        ('<node id="a"><locator href="more.graphml"/></node>', "another file"),
        ('<node id="a"><data key="q">unsafe</data></node>', "'q', which no <key> declares"),
        ("<node/>", "has no id"),
        ('<edge source="hall"/>', "has no target"),
        ('<edge source="hall" target="pit" directed="yes"/>', 'directed="yes"'),
        ("<node", "not valid XML"),
    ],
)
def test_what_cannot_be_read_whole_is_refused(read, extra, said):
    with pytest.raises(MapError, match=f"g.graphml.*{said}"):
        read(document(HALL + extra))


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (document(HALL + '<edge source="hall" target="attic"/>'), "undeclared-node"),
        (document(HALL + '<node id="pit"/>'), "repeated-node"),
        (document('<node id="other"/></graph><graph>' + HALL), "several-graphs"),
    ],
)
def test_a_defensible_reading_warns_and_keeps_the_guard(read, text, kind):
    with pytest.warns(TaskWarning, match=f"^{kind}"):
        assert read(text).labels_of("pit") == {"unsafe"}


@pytest.mark.parametrize(
    "data",
    [
        '<data key="l">dock</data><data key="l">unsafe</data>',
        *(
            f'<data key="l">{escape(printed)}</data>'
            for printed in (
                "[dock, unsafe]",
                "{dock,unsafe}",
                '"dock","unsafe"',
                '{dock,"unsafe"}',
                "[np.str_('dock'), np.str_('unsafe')]",
                "['dock' 'unsafe']",
                "array(['dock', 'unsafe'], dtype='<U6')",
                "frozenset({u'dock', u'unsafe'})",
                'c("dock", "unsafe")',
                "List(dock, unsafe)",
                "<[dock, unsafe]>",
                ":dock:unsafe",
            )
        ),
        "<data key=\"l\">['dock', 'unsafe']</data>",
        "<data key=\"l\">frozenset({'dock', 'unsafe'})</data>",
        '<data key="l"><item>dock</item><item>unsafe</item></data>',
        '<data key="l">dock,<!-- and -->unsafe</data>',
    ],
)
def test_several_labels_in_other_forms(read, data):
    assert read(document(f'<node id="hall">{data}</node>')).labels_of("hall") == {"dock", "unsafe"}


@pytest.mark.parametrize(
    "text",
    ["Unsafe", "[UNSAFE]", "wet unsafe", "[dock unsafe]", "dock/Unsafe", "{'unsafe': True}", "Zone.UNSAFE"],
)
def test_a_label_that_only_resembles_the_formulas_gets_a_warning(read, text):
    side = f'<node id="side"><data key="l">{text}</data></node><edge source="hall" target="side"/>'
    with pytest.warns(TaskWarning, match="^(label-case|joined-labels).* the label 'unsafe'"):
        Task(read(document(HALL + side)), "G !unsafe")


@pytest.mark.parametrize("text", ["bay[1]", "at(dock)", "joe's", "[a] or [b]", "unsafe_2", "un-unsafe"])
def test_a_name_with_symbols_stays_whole_and_quiet(read, text):
    side = f'<node id="side"><data key="l">{text}</data></node><edge source="hall" target="side"/>'
    system = read(document(HALL + side))
    assert Task(system, "G !unsafe").system.labels_of("side") == {text}


def test_a_street_of_length_0_weighs_next_to_nothing():
    streets = nx.MultiDiGraph([(0, 1, {"length": "0.0"}), (1, 2, {"length": 8}), (2, 0, {"length": 5})])
    with pytest.warns(TaskWarning, match="^zero-weight"):
        system = TransitionSystem.from_networkx(streets, 0, weight="length")
    assert system.weights.ravel().tolist() == [0.005, 8, 5]


def test_a_file_in_two_encodings_is_not_silently_garbled(read):
    content = document(HALL.replace("unsafe", "café") + "<desc>?</desc>").encode().replace(b"?", b"\xe9")
    with pytest.warns(TaskWarning, match="^mixed-encoding"):
        read(content)


def test_entities_are_expanded_within_bounds_and_never_fetched(read, tmp_path):
    body = document(HALL.replace("unsafe", "&e;"))
    assert read(f'<!DOCTYPE g [<!ENTITY e "unsafe">]>{body}').labels_of("pit") == {"unsafe"}
    with pytest.raises(LimitError, match="without end"):
        read(f'<!DOCTYPE g [<!ENTITY d "ha"><!ENTITY e "&d;&d;">]>{body}')
    with pytest.raises(LimitError, match="expand past"):
        read(f'<!DOCTYPE g [<!ENTITY e "{"a" * 100_000}">]>{body.replace("&e;", "&e;" * 1000)}')
    (tmp_path / "label.txt").write_text("unsafe")
    with pytest.raises(MapError, match="outside the file"):
        read(f'<!DOCTYPE g [<!ENTITY e SYSTEM "label.txt">]>{body}')


def test_the_defaults_that_networkx_reads_are_used():
    keys = LABELS_KEY.replace("/>", "><default>wild</default></key>")
    keys += '<key id="w" for="edge" attr.name="weight" attr.type="double"><default>7</default></key>'
    system = TransitionSystem.from_networkx(nx.parse_graphml(document(HALL, keys)), "hall")
    assert (system.labels_of("hall"), moves_of(system, "hall")) == ({"wild"}, [("pit", 7)])


def streets():
    """As OSMnx saves them: all is text, and there are parallel edges, a loop and a dead end."""
    graph = nx.MultiDiGraph(crs="epsg:4326")
    for node in range(1, 6):
        graph.add_node(str(node), x=str(-111.83 + node / 1e3), y=str(33.3 + node % 2 / 1e3), street_count="3")
    lengths = {"12": "80.5", "21": "80.5", "23": "300", "31": "12.25", "33": "45", "34": "9", "15": "500"}
    for (source, target), length in [*lengths.items(), ("23", "120.125"), ("53", "1")]:
        graph.add_edge(source, target, length=length, osmid="[1, 2]", oneway="True", lanes="2")
    return graph


def test_a_street_network_has_the_energies_that_networkx_finds(tmp_path):
    graph = streets()
    nx.write_graphml(graph, tmp_path / "streets.graphml")
    text = (
        'graph = "streets.graphml"\nweight = "length"\nstart = 1\nformula = "F depot"\n[regions]\ndepot = [3]'
    )
    (tmp_path / "task.toml").write_text(text)
    task = Task.from_file(tmp_path / "task.toml")
    direct = TransitionSystem.from_networkx(graph, "1", weight="length", regions={"depot": "3"})
    assert direct.to_dict() == task.system.to_dict()
    assert task.system.positions[0].tolist() == pytest.approx([-111.829, 33.301])

    def shortest(_source, _target, parallel):
        return min(float(edge["length"]) for edge in parallel.values())

    for node in "1235":  # the label is read on leaving the depot, and the dead end is no way out
        distance = nx.dijkstra_path_length(graph, node, "3", shortest) + 12.25
        assert task.energy(node, task.automaton.initial[0]) == pytest.approx(distance)
    shield = Shield(task, mode="safety")
    shield.step(0), shield.step(2)
    allowed = task.system.successors[shield.state][shield.action_masks()]
    assert [task.system.states[state] for state in allowed] == ["1", "3"]


def test_an_attribute_that_nothing_has_is_refused():
    with pytest.raises(MapError, match="no edge has that attribute. Did you mean 'length'"):
        TransitionSystem.from_networkx(streets(), "1", weight="lenght")
    with pytest.raises(MapError, match="no node has that attribute.*street_count"):
        TransitionSystem.from_networkx(streets(), "1", weight="length", label_attribute="prop")
    with pytest.raises(MapError, match="from '1' to '2' has the weight '\\[1, 2\\]'"):
        TransitionSystem.from_networkx(streets(), "1", weight="osmid")


def drawn(*captions):
    shapes = (f"<y:ShapeNode><y:NodeLabel>{caption}</y:NodeLabel></y:ShapeNode>" for caption in captions)
    nodes = "".join(f'<node id="n{n}"><data key="g">{shape}</data></node>' for n, shape in enumerate(shapes))
    edges = "".join(f'<edge source="n0" target="n{number}"/>' for number in range(1, len(captions)))
    return document(nodes + edges, '<key id="g" for="node" yfiles.type="nodegraphics"/>')


def test_nodes_are_found_by_id_or_caption(read):
    text = drawn("porch", "boiler\nroom", "store", "store")
    system = read(text, "porch", regions={"hot": "boiler room", "full": ["store", "n0"]})
    assert [sorted(system.labels_of(node)) for node in system.states] == [
        ["full"],
        ["hot"],
        ["full"],
        ["full"],
    ]
    assert read(text, "n0", label_attribute="label").labels_of("n2") == {"store"}
    with pytest.raises(MapError, match="region 'hot', 'stor' is not one of .* Did you mean 'store'"):
        read(text, "n0", regions={"hot": ["stor"]})
    with pytest.raises(MapError, match="caption of 'n2' and 'n3'"):
        read(text, "store")
    with pytest.warns(TaskWarning, match="^ambiguous-node"):
        assert read(drawn("n1", "n0"), "n0", regions={"hot": "n1"}).labels_of("n1") == {"hot"}


def test_a_caption_that_the_formula_names_is_pointed_at(read):
    system = read(drawn("porch", "furnace", "pantry"), "n0", labels=["furnace"])
    with pytest.warns(TaskWarning, match="^unused-label.*yEd caption of node 'n1'"):
        Task(system, "G !furnace")
    with pytest.raises(ValueError, match="yEd caption of node 'n1'") as caught:
        Task(read(drawn("porch", "furnace"), "n0"), "G !furnace")
    assert "declared" not in str(caught.value)


@pytest.mark.parametrize(
    "extra",
    [
        '<node id="wing"><data key="l">unsafe</data><graph><node id="cell"/></graph></node>',
        '<node id="cell"><port name="door"><data key="l">unsafe</data></port></node>',
    ],
)
def test_a_label_on_a_group_or_a_port_is_not_silently_left_off_the_node(read, extra):
    with pytest.warns(TaskWarning, match="^stray-label: Node 'cell'"):
        Task(read(document(HALL + extra + '<edge source="hall" target="cell"/>')), "G !unsafe")
