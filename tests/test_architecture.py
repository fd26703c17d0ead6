"""Which module may import which is in pyproject.toml, for `lint-imports`. This is about names."""

import ast
from pathlib import Path

import rhltl_agents
from rhltl_gym import planning


def test_the_agents_take_only_public_names_from_planning():
    files = Path(rhltl_agents.__file__).parent.rglob("*.py")
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    imports = [
        node for node in nodes if isinstance(node, ast.ImportFrom) and node.module == planning.__name__
    ]
    taken = {alias.name for node in imports for alias in node.names}
    assert taken and taken <= set(planning.__all__)
