"""XML files, read without fetching anything or letting an entity expand without bound.

defusedxml can only refuse every entity or none, and a file with plain entities must open. The parser is given
text and not bytes, because it would refuse a file that an editor saved in an encoding other than it declares.
"""

import re
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from rhltl_gym.base.errors import LimitError, MapError
from rhltl_gym.base.textfiles import read_text

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_MOST_ENTITY_TEXT = 10_000_000


def read_xml(path: Path) -> Element:
    """Parse an XML file and return its root.

    Tags lose their namespace, which files often omit or misspell.
    """
    # The text is decoded already, so the declaration would only mislead the parser.
    text = _DECLARATION.sub(lambda found: "\n" * found[0].count("\n"), read_text(path, may_be_xml=True))
    builder, parser = TreeBuilder(), expat.ParserCreate()
    entities: dict[str, int] = {}

    def declare(name: str, _is_parameter: bool, value: str | None, *_: Any) -> None:
        if value is None:
            refuse_outside(name)
        elif re.search(r"&(?!#|(?:amp|lt|gt|quot|apos);)", value):
            raise LimitError(
                f"{path}: The entity &{name}; is made of other entities, so it could expand without end. "
                "Write its text out."
            )
        else:
            entities[name] = len(value)

    def refuse_outside(name: str, *_: Any) -> None:
        raise MapError(f"{path}: The entity &{name}; is defined outside the file. Write its text out.")

    def require_room() -> None:
        if sum(entities.get(used[1], 0) for used in re.finditer(r"&([^&;\s]+);", text)) > _MOST_ENTITY_TEXT:
            raise LimitError(
                f"{path}: Its entities expand past the limit of {_MOST_ENTITY_TEXT:,} characters. "
                "Write their text out."
            )

    parser.buffer_text = True
    parser.StartElementHandler = lambda tag, attributes: builder.start(tag.rpartition(":")[2], attributes)
    parser.EndElementHandler = lambda tag: builder.end(tag.rpartition(":")[2])
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler = declare
    parser.SkippedEntityHandler = refuse_outside
    parser.EndDoctypeDeclHandler = require_room
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise MapError(f"{path} is not valid XML: {error}. Export it again.") from None
    return builder.close()
