"""YAML as dicts, lists and text, with the place that each key came from."""

from dataclasses import dataclass, field
from typing import Any

import yaml

from rrtdm_cli.errors import InputError

MAX_BYTES = 4_000_000
MAX_VALUES = 500_000  # after aliases are expanded
MAX_DEPTH = 30

KeyPath = tuple[str, ...]

_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_NULLS = ("", "~", "null")


@dataclass
class Document:
    """No two keys share a dict or a list, even where the YAML has an alias."""

    name: str
    tree: Any = None
    places: dict[KeyPath, str] = field(default_factory=dict)

    def place(self, path: KeyPath) -> str:
        """Where a key is, or else the nearest key that holds it."""
        while path and path not in self.places:
            path = path[:-1]
        return self.places.get(path, self.name)

    def error(self, path: KeyPath, message: str) -> InputError:
        return _error(self.place(path), path, message)

    def with_place(self, message: str) -> str:
        """Add the line to a message that starts `FILE: KEY.PATH: `. Others stay as they are."""
        name, _, rest = message.partition(f"{self.name}: ")
        if name or not rest:
            return message
        return f"{self.place(key_path(self.tree, rest.partition(': ')[0]))}: {rest}"


def parse(text: str, name: str, numbered: bool = True) -> Document:
    """`name` stands for the text in messages, with a line if it is `numbered`."""
    parser = _Parser(Document(name), numbered)
    try:
        parser.check_limits(text)
        root = yaml.compose(text, _Loader)
    except yaml.MarkedYAMLError as error:
        begun = error.context_mark if numbered and error.context else None
        context = f" ({error.context}, from line {begun.line + 1})" if begun else ""
        raise InputError(
            f"{parser.place(error.problem_mark)}: not valid YAML: {error.problem}{context}; "
            "check the brackets and aliases, indent with blanks, not tabs, and quote text that holds ':', '*' or '#'"
        ) from None
    except (yaml.YAMLError, UnicodeError):
        raise InputError(f"{name}: holds characters that YAML does not allow; save it as plain text") from None
    parser.document.tree = None if root is None else parser.value(root, ())
    return parser.document


def key_path(tree: Any, dotted: str) -> KeyPath:
    """Split at dots, except those inside a key that the tree has."""
    parts, path = dotted.split("."), []
    while parts:
        held = (n for n in range(len(parts), 1, -1) if isinstance(tree, dict) and ".".join(parts[:n]) in tree)
        length = next(held, 1)
        path.append(".".join(parts[:length]))
        parts = parts[length:]
        tree = tree.get(path[-1]) if isinstance(tree, dict) else None
    return tuple(path)


def _error(place: str, path: KeyPath, message: str) -> InputError:
    return InputError(f"{place}: {'.'.join(path)}: {message}" if path else f"{place}: {message}")


@dataclass
class _Parser:
    document: Document
    numbered: bool

    def place(self, mark: Any) -> str:
        return f"{self.document.name}, line {mark.line + 1}" if self.numbered and mark else self.document.name

    def check_limits(self, text: str) -> None:
        """Count what the aliases would expand to, without expanding them."""
        values = 0
        anchored: dict[str | None, tuple[int, int]] = {}  # values, and depth below the anchor
        opened: list[tuple[str | None, int]] = []  # anchor, and the values before it
        deepest = [0]  # for each open collection
        for event in yaml.parse(text, _Loader):
            depth, fault = len(opened), ""
            if isinstance(event, yaml.CollectionStartEvent):
                opened.append((event.anchor, values))
                deepest.append(depth + 1)
                values += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                (anchor, before), reached = opened.pop(), deepest.pop()
                anchored[anchor] = (values - before, reached - len(opened))
                deepest[-1] = max(deepest[-1], reached)
            elif isinstance(event, yaml.AliasEvent):
                size, below = anchored.get(event.anchor, (1, 0))
                values += size
                deepest[-1] = max(deepest[-1], depth + below)
                if any(event.anchor == anchor for anchor, _ in opened):
                    fault = f"the alias *{event.anchor} is inside its own anchor; remove it"
            elif isinstance(event, yaml.ScalarEvent):
                values += 1
            if values > MAX_VALUES:
                fault = f"more than {MAX_VALUES:,} values once aliases are expanded; put large matrices in files"
            if deepest[-1] > MAX_DEPTH:
                fault = f"nested more than {MAX_DEPTH} deep; check the brackets"
            if fault:
                raise InputError(f"{self.place(event.start_mark)}: {fault}")

    def value(self, node: yaml.Node, path: KeyPath) -> Any:
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            raise _error(self.place(node.start_mark), path, f"the tag {node.tag} has no meaning here; remove it")
        if isinstance(node, yaml.ScalarNode):
            return None if node.value in _NULLS and not node.style else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self._child(item, item, (*path, str(index))) for index, item in enumerate(node.value)]
        return {name: self._child(*pair, (*path, name)) for name, pair in self._pairs(node, path).items()}

    def _child(self, key: yaml.Node, node: yaml.Node, path: KeyPath) -> Any:
        self.document.places[path] = self.place(key.start_mark)
        return self.value(node, path)

    def _pairs(self, node: yaml.Node, path: KeyPath) -> dict[str, tuple[yaml.Node, yaml.Node]]:
        """Key and value by name: merged ones first, overridden by the mapping's own."""
        if not isinstance(node, yaml.MappingNode):
            raise _error(self.place(node.start_mark), path, "`<<` merges keys; give it an alias of a mapping")
        own: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _error(self.place(key.start_mark), path, "a key must be a name; check the brackets")
            if key.value in own:
                first = f", first on line {own[key.value][0].start_mark.line + 1}" if self.numbered else ""
                raise _error(self.place(key.start_mark), (*path, key.value), f"given twice{first}; remove one")
            own[key.value] = (key, value)
        merged: dict[str, tuple[yaml.Node, yaml.Node]] = {}
        if "<<" in own:
            _, sources = own.pop("<<")
            for source in sources.value if isinstance(sources, yaml.SequenceNode) else [sources]:
                for name, pair in self._pairs(source, path).items():
                    merged.setdefault(name, pair)
        return merged | own
