"""YAML files of plain settings. No object is built and nothing is expanded: every value stays text.

`yaml.safe_load` would expand aliases without bound, keep only the last of two values for a key, and read
`1e-2` as text but `image: 010` as the number 8.
"""

from typing import Any

from rhltl_gym.base.errors import LimitError, MapError

_MOST_CHARACTERS = 20_000
_MOST_DEPTH = 20
_PLAIN_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "bool", "null", "seq", "map")}


def parse_flat_yaml(text: str) -> dict[str, Any]:
    """Map each top-level key to its string or list of strings. A value that is nested deeper becomes None."""
    import yaml

    if len(text) > _MOST_CHARACTERS:
        raise LimitError(
            f"It is past the limit of {_MOST_CHARACTERS:,} characters. A map's description has a few lines."
        )
    # Editors and web pages insert tabs and non-breaking spaces, which PyYAML rejects.
    text = text.replace("\t", " ").replace("\u00a0", " ")
    try:
        _require_plain(yaml.parse(text, yaml.SafeLoader))
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.YAMLError as error:
        problem = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise MapError(f"It is not valid YAML: {problem}. Correct it.") from None
    if not isinstance(root, yaml.MappingNode):
        raise MapError('It must have lines of the form "key: value", with a space after the colon.')

    def plain(node: Any) -> Any:
        return node.value.strip() if isinstance(node, yaml.ScalarNode) else None

    fields: dict[str, Any] = {}
    for key, node in root.value:
        value = list(map(plain, node.value)) if isinstance(node, yaml.SequenceNode) else plain(node)
        if fields.setdefault(str(plain(key)), value) != value:
            raise MapError(f"Line {key.start_mark.line + 1} gives {plain(key)} a second value. Keep one.")
    return fields


def _require_plain(events: Any) -> None:
    import yaml

    depth, collections = 0, set()
    for event in events:
        line = f"Line {event.start_mark.line + 1}"
        if getattr(event, "tag", None) not in (None, "!", *_PLAIN_TAGS):
            raise MapError(f"{line} has the tag {event.tag!r}, which names an object. Write a plain value.")
        if isinstance(event, yaml.CollectionStartEvent):
            depth += 1
            collections.add(event.anchor)
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        if depth > _MOST_DEPTH:
            raise LimitError(f"{line} is nested past the limit of {_MOST_DEPTH} levels. Write plain values.")
        if isinstance(event, yaml.AliasEvent) and event.anchor in collections:
            raise LimitError(
                f"{line} repeats a list or a table as *{event.anchor}, which could expand without end. "
                "Write the values out."
            )
