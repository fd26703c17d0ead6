import io
import json
import math
import random
import re
import struct
import zlib

import networkx as nx
import numpy as np
import pytest
from PIL import Image

from rhltl_gym import Automaton, InputError, LimitError, MapError, Task, TaskWarning, TransitionSystem

pytestmark = pytest.mark.filterwarnings("error::rhltl_gym.TaskWarning")

WALLS = np.array([[0, 0, 1, 0], [0, 0, 0, 0], [1, 1, 0, 1]])
FREE = {cell for cell in np.ndindex(WALLS.shape) if not WALLS[cell]}
MOVINGAI = "type octile\nheight 3\nwidth 4\nmap\n.G@.\n.S..\nOT.W\n"
ROS = {"image": "map.png", "resolution": 0.5, "origin": [-1.0, 2.0, 0.0], "negate": 0}
ROS |= {"occupied_thresh": 0.65, "free_thresh": 0.196}


def picture(pixels, kind="PNG", mode=None, **options):
    image, buffer = Image.fromarray(np.asarray(pixels, getattr(pixels, "dtype", np.uint8))), io.BytesIO()
    (image.convert(mode) if mode else image).save(buffer, kind, **options)
    return buffer.getvalue()


def white_is_zero(samples):
    """A TIFF, with its photometric interpretation changed from 1 to 0."""
    entry = struct.pack("<HHI", 262, 3, 1)
    return picture(samples, "TIFF").replace(entry + b"\1", entry + b"\0")


def table(separator=",", words=("0", "1"), before=("", "", ""), after=""):
    rows = (separator.join(words[cell] for cell in row) for row in WALLS)
    return "".join(f"{margin}{row}{after}\n" for margin, row in zip(before, rows, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(name, content, **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        start = {} if "start_metres" in options else {"start": (0, 0)}
        return TransitionSystem.from_map_file(tmp_path / name, **start | options)

    return read


@pytest.fixture
def read_ros(read, tmp_path):
    def read_ros(pixels, changes=None, extra="", **options):
        (tmp_path / "map.png").write_bytes(pixels if isinstance(pixels, bytes) else picture(pixels))
        fields = {key: value for key, value in (ROS | (changes or {})).items() if value is not None}
        return read(
            "map.yaml", "".join(f"{key}: {value}\n" for key, value in fields.items()) + extra, **options
        )

    return read_ros


SHADES = (255 - 255 * WALLS).astype(np.uint8)
SAME_MAP = {
    "plain.map": MOVINGAI,
    "windows.MAP": MOVINGAI.replace("\n", " \r\n").encode("utf-16"),
    "sides swapped.map": "\n" + MOVINGAI.replace("height 3\nwidth 4", "width\t4\nheight  3").rstrip(),
    "plain.csv": table(),
    "excel.csv": ("sep=;\n" + table(";", ("0,0", "1,0"), after=";;") + ";;;\n").encode("utf-8-sig"),
    "tabs.tsv": table("\t").encode("utf-16"),
    "quoted.csv": table(", ", ('"0"', '"1"')),
    "numpy.csv": "# a map\n" + table(" ", (f"{0:.18e}", f"{1:.18e}")),
    "truth.csv": table(";", ("FALSE", "TRUE")),
    "pandas.csv": ",0,1,2,3\n" + table(before=("0,", "1,", "2,")),
    "numbered columns.csv": "0,1,2,3\n" + table(),
    "titled.csv": "Ground floor; 2026,,,,\n,,,,\n,a,b,c,d\n" + table(before=",,,").replace("\n", "\n\n"),
    "grey.png": picture(SHADES),
    "colour.bmp": picture(SHADES, "BMP", "RGB"),
    "palette.gif": picture(SHADES, "GIF"),
    "bits.pbm": picture(SHADES, "PPM", "1"),
    "deep.png": picture(np.where(WALLS, 3000, 65000).astype(np.uint16)),
    "white is zero.tif": white_is_zero(np.where(WALLS, 65000, 300).astype(np.uint16)),
    "lossy.jpg": picture(SHADES, "JPEG", quality=95),
    "turned.png": picture(
        np.rot90(SHADES), exif=b"Exif\0\0II*\0\x08\0\0\0\x01\0\x12\x01\x03\0\x01\0\0\0\x06\0\0\0\0\0\0\0"
    ),
    "on nothing.png": picture(np.dstack([0 * SHADES] * 3 + [255 - SHADES])),
    "notepad.pgm": ("P2 4 3 1\n" + table(" ", ("1", "0"))).encode("utf-8-sig"),
    "text.pgm": "P2\n# a comment\n4 3\n1\n" + table(" ", ("1", "0")),
}


@pytest.mark.parametrize("name", SAME_MAP)
def test_one_map_in_every_format(read, name):
    system = read(name, SAME_MAP[name], regions={"dock": [(0, 0, 1, 2)]})
    assert set(system.states) == FREE
    assert {state for state in FREE if system.labels_of(state)} == {(0, 0), (0, 1), (1, 0), (1, 1), (1, 2)}
    assert system.weights[system.index((1, 1))].tolist() == [1, 0, 1, 0, 0, 0, 1, math.sqrt(2)]


HEADED = {
    "pandas": (",{numbers}", "{row},"),
    "pandas with no index label": ("{numbers}", "{row},"),
    "pandas with a named index": ("row,{numbers}", "{row},"),
    "pandas with both axes named": ("y\\x,{numbers}", "{row},"),
    "pandas, saved twice": (",Unnamed: 0,{numbers}", "{row},{row},"),
    "pandas with named rows": (",{numbers}", "r{row},"),
    "R's write.csv": ('"",{names}', '"{from_one}",'),
    "R's write.table": ("{names}", '"{from_one}",'),
    "an index of any name": ("cell,{names}", "{row},"),
    "names alone": ("{names}", ""),
    "NumPy's header": ("# {numbers}", ""),
}


@pytest.mark.parametrize("form", HEADED)
@pytest.mark.parametrize("separator", ",;\t")
def test_headings_and_an_index_are_never_cells(read, form, separator):
    for height, width in np.ndindex(4, 3):
        walls = np.random.default_rng([height, width]).integers(0, 2, (height + 1, width + 2))
        walls[:2, 0] = [0, 1][: height + 1]  # like an index
        numbers, names = (",".join(map(name.format, range(width + 2))) for name in ("{}", '"V{}"'))
        lines = [HEADED[form][0].format(numbers=numbers, names=names)]
        for row, cells in enumerate(walls):
            lines.append(HEADED[form][1].format(row=row, from_one=row + 1) + ",".join(map(str, cells)))
        text = "\n".join(lines).replace(",", separator)
        assert set(read("a.csv", text, stay=True).states) == set(
            map(tuple, np.argwhere(walls == 0).tolist())
        ), text


@pytest.mark.parametrize("text", ["0,0.0,1.0\n1,0.0,0.0", "0,1\nFalse,True\nFalse,False", "1,0,1\n2,0,0"])
def test_an_index_or_a_header_alone_is_told_by_its_spelling_or_its_count(read, text):
    assert read("a.csv", text).states == ((0, 0), (1, 0), (1, 1))


@pytest.mark.parametrize(
    ("text", "names"),
    [("0,0,1\n1,0,0", "a,b,c"), ("0,1\n0,0\n0,0", "a,b"), ("Floor 1\n0,0\n1,0", "a,b")],
)
def test_what_may_be_a_numbering_is_cells_with_a_warning_that_names_end(read, text, names):
    with pytest.warns(TaskWarning, match="^numbers-or-cells"):
        states = read("a.csv", text).states
    assert len(states) == text.count("0")
    assert read("a.csv", f"{names}\n{text}").states == states


def test_cells_that_lost_their_heading_are_kept_with_a_warning(read):
    with pytest.warns(TaskWarning, match="^numbers-or-cells"):
        assert read("a.csv", ",,1,2\n0,0,1,1\n1,0,0,1").states == ((0, 0), (1, 0), (1, 1))


def test_routes_are_as_long_as_networkx_finds_without_cutting_corners(read):
    automaton = Automaton.from_formula("F goal")
    for seed in range(10):
        walls = np.random.default_rng(seed).random((9, 12)) < 0.25
        walls[0, :2] = False
        graph = nx.grid_2d_graph(9, 12)
        for row, column in np.ndindex(8, 11):
            if not walls[row : row + 2, column : column + 2].any():
                diagonals = [((row, column), (row + 1, column + 1)), ((row + 1, column), (row, column + 1))]
                graph.add_edges_from(diagonals, weight=math.sqrt(2))
        graph.remove_nodes_from(map(tuple, np.argwhere(walls).tolist()))
        text = "type octile\nheight 9\nwidth 12\nmap\n" + "\n".join(map("".join, np.where(walls, "T", ".")))
        task = Task(read("random.map", text, regions={"goal": (0, 0)}), automaton)
        lengths = nx.single_source_dijkstra_path_length(graph, (0, 0))
        for cell in graph:  # the visit comes one side step after the goal
            assert task.energy(cell, automaton.initial[0]) == pytest.approx(lengths.get(cell, math.inf) + 1)


def test_water_is_floor_only_for_a_start_on_it(read):
    text = "type octile\nheight 1\nwidth 4\nmap\nS.WW"
    assert read("lake.map", text).states == ((0, 0), (0, 1))
    assert read("lake.map", text, start=(0, 2)).states == ((0, 2), (0, 3))


@pytest.mark.parametrize(
    ("name", "content", "said"),
    [
        ("a.map", "..\n..", "not a MovingAI map"),
        ("a.map", MOVINGAI.replace("height 3", "height 4"), "height 4, and the map has 3"),
        ("a.map", MOVINGAI + "....", "has more rows"),
        ("a.map", MOVINGAI.replace(".S..", ".S."), "Row 2 of the map has 3 cells"),
        ("a.map", MOVINGAI.replace("S", "é"), "Row 2, column 2 of the map: 'é'"),
        ("a.map", MOVINGAI.replace("octile", "hex"), "only 'octile'"),
        ("a.map", MOVINGAI.replace("3", "-3"), "no height and width"),
        ("a.map", MOVINGAI.replace("3", "3000000"), "the limit is 4,000,000"),
        ("a.map", MOVINGAI.replace(".G", "@G"), "is a wall. The nearest free cell to it is \\(0, 1\\)"),
        ("a.csv", "0,0\n0,2", "Line 2, cell 2 is '2'"),
        ("a.csv", "0,0,0\n0,,1", "Line 2, cell 2 is empty"),
        ("a.csv", "x,x\n0,0", "Line 1, cell 1 is 'x'"),
        ("a.csv", "#N/A,0\n0,0", "Line 1, cell 1 is '#N/A'"),
        ("a.csv", "S,0\n0,0", "Line 1, cell 1 is 'S'"),
        ("a.csv", "0,0\n0,0,1", "ragged: line 2"),
        ("a.csv", "", "no row of cells"),
        ("a.csv", "1,1", "No cell of the map is free"),
        ("a.png", "0,0", "not a picture"),
        ("a.png", picture(np.random.default_rng(0).integers(0, 255, (50, 50), np.uint8))[:999], "damaged"),
        ("a.tif", picture(np.full((2, 2), 2**20, np.int32), "TIFF"), "32-bit"),
        ("a.csv", "S,0,1\n0,0,0\n1,0,0", "Line 1, cell 1 is 'S'"),
        ("a.txt", "@.", "not a map file.*from_ascii"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_fault_is_named_with_its_file(read, name, content, said):
    with pytest.raises(InputError, match=f"{name}.*{said}"):
        read(name, content)


@pytest.mark.parametrize("keyword", [{"robot_radius": 1}, {"start_metres": (0, 0)}, {"regions_metres": {}}])
def test_metres_need_a_ros_map(read, keyword):
    with pytest.raises(MapError, match="needs a ROS map"):
        read("a.csv", table(), **keyword)
    with pytest.raises(MapError, match="Only a ROS map"):
        read("a.csv", table()).pose((0, 0))


def opaque(*shades):
    return [[shade] * 3 + [255] for shade in shades]


@pytest.mark.parametrize(
    ("row", "changes", "free"),
    [
        ([254, 254, 206, 205, 100, 0], {}, [0, 1, 2]),
        ([0, 0, 49, 50, 254], {"negate": 1}, [0, 1, 2]),
        ([0, 0, 254], {"negate": "true", "resolution": "5e-2"}, [0, 1]),
        ([254, 254, 130, 127], {"free_thresh": 0.5}, [0, 1, 2]),
        ([[255, 255, 255], [255, 255, 200], [255, 0, 0]], {}, [0, 1]),
        ([*opaque(254, 254, 205), [254, 254, 254, 0]], {}, [0, 1]),
        ([*opaque(254, 254, 128, 0), [254, 254, 254, 200]], {"mode": "scale"}, [0, 1]),
        ([0, 0, 30, 100, 255], {"mode": "raw"}, [0, 1]),
        ([[0, 0, 0, 255], [0, 0, 0, 0], [99, 99, 99, 255]], {"mode": "raw"}, [0, 1]),
        ([0, 49, 50, 255], {"mode": "scale", "negate": 1}, [0, 1]),
        ([254, 205, 204, 203], {"mode": "scale", "free_thresh": 0.2}, [0, 1, 2]),
        ([254, 254], {"image": "/home/robot/maps/map.png"}, [0, 1]),
        ([254, 254], {"image": "'C:\\maps\\map.png'  # the scan"}, [0, 1]),
    ],
)
def test_only_cells_that_ros_calls_free_are_floor(read_ros, row, changes, free):
    assert [column for _, column in read_ros([row], changes).states] == free


@pytest.mark.parametrize(
    ("row", "changes", "free"),
    [
        ([0, 51, 52], {"negate": 1, "free_thresh": 0.2}, [0, 1]),
        ([255, 255, 254], {"free_thresh": 0}, [0, 1]),
        ([[255, 255, 255], [255, 255, 100], [255, 120, 255]], {}, [0, 1]),
        ([0, 0, 255, 100], {"mode": "raw", "negate": 1}, [0, 1]),
        ([0, 0, 1, 19, 100], {"mode": "raw"}, [0, 1]),
    ],
)
def test_where_map_servers_differ_nav2_is_followed_with_a_warning(read_ros, row, changes, free):
    with pytest.warns(TaskWarning, match="^ambiguous-occupancy"):
        assert [column for _, column in read_ros([row], changes).states] == free


def test_the_settings_offered_for_a_raw_map_make_its_low_values_floor(read_ros):
    row = [0, 0, 19, 20, 21, 255]
    with pytest.warns(TaskWarning) as caught:
        read_ros([row], {"mode": "raw"})
    offered = dict(re.findall(r"(mode|negate|free_thresh): (\w+(?:\.\d+)?)", str(caught[0].message))[:3])
    assert read_ros([row], offered).num_states == 4
    assert read_ros([row], {"mode": "raw", "free_thresh": 0}).num_states == 2


def test_sixteen_bits_are_rounded_down_as_by_nav2(read_ros):
    samples = np.array([[65535, 206 * 257, 205 * 257, 0]], np.uint16)
    for content in (picture(samples), white_is_zero(65535 - samples)):
        assert read_ros(content).states == ((0, 0), (0, 1))
    assert read_ros(picture(np.array([[65535, 206 * 257 - 1]], np.uint16)), stay=True).states == ((0, 0),)


def test_grey_that_may_mean_unknown_is_never_silently_floor(read, read_ros):
    with pytest.warns(TaskWarning, match="^unknown-is-free"):
        assert read_ros([[254, 205, 0]], {"free_thresh": 0.25}).num_states == 2
    with pytest.warns(TaskWarning, match="^grey-pixels.*yaml"):
        assert read("scan.pgm", picture([[254, 205, 0]], "PPM")).num_states == 2


@pytest.mark.parametrize(
    ("changes", "extra", "said"),
    [
        ({"negate": None}, "negat: 1", "no negate. Is it 'negat'"),
        ({"resolution": 0}, "", "resolution must be"),
        ({"resolution": "0,05"}, "", "resolution must be"),
        ({"origin": "[0, 0, nan]"}, "", "origin must be three"),
        ({"free_thresh": 20}, "", "free_thresh must be"),
        ({"mode": "binary"}, "", "mode must be one of"),
        ({"image": "other.png"}, "", "Can't read .*other.png"),
        ({}, "negate: 1", "second value"),
        ({}, "[", "not valid YAML"),
        ({}, "x: !!python/name:math.pi", "names an object"),
        ({}, "a: &a [1, 1]\nb: &b [*a, *a]\nc: [*b, *b]", "expand without end"),
        ({}, "a: &a {<<: *a}", "expand without end"),
        ({}, "a: " + "[" * 5000, "nested past the limit"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_fault_in_a_ros_description_is_named(read_ros, changes, extra, said):
    with pytest.raises(InputError, match=f"map.yaml.*{said}"):
        read_ros([[254, 254]], changes, extra)


@pytest.mark.parametrize(("side", "said"), [(4000, "coarsen = 2"), (10_000, "unpack"), (10**6, "unpack")])
def test_a_picture_past_the_limit_is_refused_by_its_header(read, read_ros, side, said):
    """Its pixels are missing, so a reader that began to unpack them would call it damaged."""
    small = picture([[255]])
    header = b"IHDR" + struct.pack(">II", side, side) + small[24:29]
    content = small[:12] + header + struct.pack(">I", zlib.crc32(header)) + small[33:]
    for attempt in (lambda: read("big.png", content), lambda: read_ros(content)):
        with pytest.raises(LimitError, match=said):
            attempt()


def test_metres_are_those_of_the_maps_frame(read_ros):
    regions = {"dock": [(0.0, 2.0, 1.0, 2.5)], "wire": (-0.9, 3.1, 0.1, 3.1), "nail": [(0.5, 3.0)]}
    system = read_ros(np.full((3, 4), 254, np.uint8), start_metres=(-0.9, 2.1), regions_metres=regions)
    assert (system.states[system.initial], system.pose((2, 0)), system.weights[0, 2]) == (
        (2, 0),
        (-0.75, 2.25),
        0.5,
    )
    cells = {name: [cell for cell in system.states if name in system.labels_of(cell)] for name in regions}
    assert cells == {"dock": [(2, 2), (2, 3)], "wire": [(0, 0), (0, 1), (0, 2)], "nail": [(0, 3)]}
    turned = read_ros(np.full((3, 4), 254, np.uint8), {"origin": [0, 0, math.pi / 2]})
    assert turned.pose((2, 3)) == pytest.approx((-0.25, 1.75))
    with pytest.raises(InputError, match="no free cell"):
        system.state_at(9, 9)
    for outside in ({"start_metres": (5, 2.1)}, {"regions_metres": {"far": [(5, 5, 6, 6)]}}):
        with pytest.raises(MapError, match="off the map.* x from -1 to 1 and y from 2 to 3.5"):
            read_ros(np.full((3, 4), 254, np.uint8), **outside)


def test_a_box_labels_just_the_cells_that_it_overlaps_on_a_turned_and_coarsened_map(read_ros):
    for seed in range(12):
        rng = random.Random(seed)
        changes = {"origin": [1, -2, rng.uniform(-4, 4)]}
        pixels = np.full((21, 25), 254, np.uint8)
        fine = read_ros(pixels, changes)
        x, y = fine.pose((10, 12))
        box = (x - rng.uniform(0, 2), y + rng.uniform(0, 2), x + rng.uniform(0, 2), y - rng.uniform(0, 2))
        system = read_ros(pixels, changes, coarsen=2, start=(5, 5), regions_metres={"zone": [box]})
        assert system.pose((10, 0)) == pytest.approx(np.add(fine.pose((20, 0)), fine.pose((19, 1))) / 2)
        assert all(system.state_at(*system.pose(state)) == state for state in system.states)
        edges = [np.linspace(low, high, 30) for low, high in (box[::2], box[1::2])]
        sampled = {system.state_at(east, north) for east in edges[0] for north in edges[1]}
        labelled = {state for state in system.states if system.labels_of(state)}
        assert sampled <= labelled
        for east, north in map(system.pose, labelled):
            gaps = max(box[0] - east, east - box[2], 0), max(box[3] - north, north - box[1], 0)
            assert math.hypot(*gaps) < math.sqrt(0.5)


@pytest.mark.parametrize(("radius", "coarsen"), [(0.25, 1), (0.3, 1), (0.75, 1), (1.1, 1), (0, 3), (0.6, 2)])
def test_a_robot_touches_no_wall_from_any_free_cell(read_ros, radius, coarsen):
    walls = np.random.default_rng(1).random((26, 31)) < 0.02
    walls[7:19, 9:21] = False
    squares = np.argwhere(np.pad(walls, 1, constant_values=True)) - 1
    clear = np.zeros(walls.shape, bool)
    for cell in np.ndindex(walls.shape):
        gaps = np.maximum(np.abs(squares - cell) - 0.5, 0) * ROS["resolution"]
        clear[cell] = not walls[cell] and np.hypot(*gaps.T).min() >= radius
    height = math.ceil(26 / coarsen)
    expected = {
        (height - 1 - up, column)
        for up, column in np.ndindex(26 // coarsen, 31 // coarsen)
        if clear[::-1][up * coarsen : (up + 1) * coarsen, column * coarsen : (column + 1) * coarsen].all()
    }
    options = {"robot_radius": radius, "coarsen": coarsen, "start_metres": (6.6, 8.6)}
    assert set(read_ros(np.where(walls, 0, 254).astype(np.uint8), **options).states) == expected


TASK = """formula = "GF dock & GF start & G !wet"
map_file = "map.yaml"
start_metres = [-0.4, 2.6]
robot_radius = 0.3
slip = 0.1
[regions]
start = [[1, 1, 1, 2]]
[regions_metres]
dock = [[1.6, 2.6, 1.9, 2.9]]
wet = [[0.6, 2.6]]
"""


def test_a_task_on_a_map_file_reopens_without_the_file(read_ros, tmp_path):
    read_ros(np.full((6, 7), 254, np.uint8))
    (tmp_path / "task.toml").write_text(TASK)
    task = Task.from_file(tmp_path / "task.toml")
    (tmp_path / "map.png").unlink()
    data = json.loads(json.dumps(task.to_dict()))
    again = Task.from_dict(data)
    assert (data["version"], again.differences(task), again.system.slip) == (2, [], 0.1)
    assert (again.system.pose((4, 3)), again.system.labels_of((4, 3))) == ((0.75, 2.75), {"wet"})
    assert again.to_dict() == task.to_dict()


def test_a_map_stored_as_version_2_keeps_opening():
    """Users' saved runs hold this form, so it must never be regenerated."""
    stored = """{"map": {"text": "..#\\n...", "legend": {}, "walls": "#", "neighbours": 8, "stay": false,
        "cell_size": 0.5, "cut_corners": false, "start": [1, 0], "regions": {"dock": [[1, 1, 1, 2]]},
        "frame": {"resolution": 0.5, "x": -1.0, "y": 2.0, "yaw": 0.0}, "slip": 0.5}}"""
    system = TransitionSystem.from_dict(json.loads(stored))
    assert (system.pose(system.states[system.initial]), system.labels_of((1, 2))) == ((-0.75, 2.25), {"dock"})
    assert system.chances((0, 1), 4) == {(1, 1): 0.75, (1, 0): 0.25}


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("map_file", "map", "line 3: 'start_metres' belongs with a map_file"),
        ("slip = 0.1", "walls = '#'", "line 5: 'walls' belongs with a map,"),
        ("slip = 0.1", "graph = 'a'", "both map_file and graph"),
        ("wet = ", "coarsen = 2\nwet = ", "line 10: 'coarsen' stands below"),
        ("robot_radius = 0.3", "robot_radius = 0.9", "too near one .* nearest free cell to it is \\(3, 2\\)"),
        ("start_metres", "start", "line 3: .*give metres as start_metres"),
        ("start_metres", "#", "needs one start"),
        ("[regions_metres]", "", "line 9: .*give metres in regions_metres"),
        ("robot_radius = 0.3", "coarsen = 0", "line 4: coarsen must"),
    ],
)
def test_a_fault_in_a_task_on_a_map_file_is_named(read_ros, tmp_path, old, new, said):
    read_ros(np.full((6, 7), 254, np.uint8))
    (tmp_path / "task.toml").write_text(TASK.replace(old, new))
    with pytest.raises(InputError, match=f"task.toml.*{said}"):
        Task.from_file(tmp_path / "task.toml")
