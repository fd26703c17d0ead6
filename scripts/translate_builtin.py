"""Store the automaton of a new built-in task. A stored one is never rewritten: an env id fixes it."""

import json

from rhltl_gym.task.sources.catalogue import FOLDER
from rhltl_gym.task.sources.task_file import read_task_file


def main() -> None:
    for path in sorted(FOLDER.glob("*.toml")):
        stored = path.with_suffix(".json")
        if not stored.exists():
            automaton = read_task_file(path).automaton
            fields = (
                f" {json.dumps(key)}: {json.dumps(value)}" for key, value in automaton.to_dict().items()
            )
            stored.write_text("{\n" + ",\n".join(fields) + "\n}\n")
            print(f"{stored.name}: {automaton}")


if __name__ == "__main__":
    main()
