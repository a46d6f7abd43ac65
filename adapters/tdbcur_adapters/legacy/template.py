"""Write a sample's values into an input file, a command or a file's name. A value never changes what surrounds it."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import PurePath
from xml.sax.saxutils import escape

import numpy as np

from tdbcur_adapters.legacy.values import Values, has_width, is_text, spelt
from tdbcur_wrap import InputError

PLACEHOLDER = re.compile(r"\{\{\s*([^{}\[\]]+?)\s*(?:\[(\d+)\]\s*(:[^{}]*?)?)?\s*\}\}")
NAMELIST = re.compile(r"^\s*[&$]\w", re.MULTILINE)
XML = re.compile(r"\s*<[?!A-Za-z].*(?:</[\w:.-]+>|/>|-->)\s*$", re.DOTALL)
YAML_LINE = re.compile(r"\s*(?:- |[\w.'\"-]+:\s)")
YAML_NON_TEXT = re.compile(r"true|false|yes|no|on|off|null|~|[-+.]?\d[\d_.:e+-]*|0[xo]\w+|[-@%].*|.*:", re.IGNORECASE)
QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")
# Text that no usual input format, and no shell, splits or acts on.
WORD = re.compile(r"[\w.+/:@%-]+")
SHELLS = {"sh", "bash", "dash", "ash", "ksh", "zsh", "csh", "tcsh", "fish"}
CODE_OPTION = re.compile(r"-[a-z]{0,3}c|-[er]|--?(?:eval|batch|command)")


@dataclass(frozen=True)
class _Slot:
    """A placeholder, and the text of each of its values."""

    match: re.Match[str]
    name: str
    spec: str
    texts: list[str]
    is_text: bool
    guarded: bool  # a sample's text, which the user has not asked to have written as it is

    @property
    def text(self) -> str:
        return ("" if has_width(self.spec) else " ").join(self.texts)

    @property
    def before(self) -> str:
        source, start = self.match.string, self.match.start()
        return source[source.rfind("\n", 0, start) + 1 : start]

    @property
    def after(self) -> str:
        source, end = self.match.string, self.match.end()
        return source[end : stop if (stop := source.find("\n", end)) >= 0 else None]

    def refusal(self, where: str, remedy: str) -> InputError:
        return InputError(f"The text {self.text!r} of {self.name!r} would change the structure of {where}. {remedy}")


def filled_file(template: str, values: Values, where: str, *, as_format_1: bool = False) -> str:
    """`where` names the file. `as_format_1` gives the text that names a run kept in that format."""
    suffixes = set(re.findall(r"\.(\w+)", where.lower()))
    namelist, xml = bool(NAMELIST.search(template)), bool(XML.match(template))
    yaml = bool(suffixes & {"yaml", "yml"})

    def replacement(match: re.Match[str]) -> str:
        slot = _slot(match, values, where)
        if as_format_1:
            return slot.text
        if slot.is_text:
            return _text_in_file(slot, where, namelist, xml, yaml)
        if not slot.spec and re.match(r"\{\{[^{}:]*\}\}", slot.after) and "." in slot.text:
            raise InputError(
                f"In {where}, {match[0]} touches the next placeholder, so their digits would run together. Put a "
                "blank between them, or give each its field, as in {{k:10.3e}}."
            )
        texts = slot.texts
        if not has_width(slot.spec) and (yaml or YAML_LINE.match(slot.before)):  # YAML 1.1 takes 1e-05 for text
            texts = [re.sub(r"^(-?\d+)e", r"\1.0e", each) for each in texts]
        if (yaml or suffixes & {"json", "toml"}) and slot.before.rstrip().endswith("["):
            return ", ".join(texts)
        return slot.text if has_width(slot.spec) else " ".join(texts)

    _refuse_malformed(template, values, where)
    return PLACEHOLDER.sub(replacement, template)


def filled_command(command: list[str], values: Values) -> list[str]:
    """A placeholder for an array that stands alone gives one argument for each number."""
    words = []
    for position, argument in enumerate(command):
        _refuse_malformed(argument, values, "the command")
        alone = PLACEHOLDER.fullmatch(argument)
        if alone and not (slot := _slot(alone, values, "the command")).is_text:
            words += [text.strip() for text in slot.texts]
        else:
            words.append(_filled_argument(argument, values, _is_code(command[:position], argument)))
    return words


def filled_name(name: str, values: Values) -> str:
    def replacement(match: re.Match[str]) -> str:
        slot = _slot(match, values, "a file's name")
        if slot.text in ("", ".", "..") or re.search(r"[/\\]", slot.text) or not slot.text.isprintable():
            raise slot.refusal(f"the file name {name!r}", "Give text that names no folder.")
        return slot.text

    _refuse_malformed(name, values, "a file's name")
    return PLACEHOLDER.sub(replacement, name)


def refuse_lookalikes(names: list[str], sources: Iterable[tuple[str, str]]) -> None:
    """Raise if one of `names` is marked in another tool's way. `sources` holds pairs of a place and its text."""
    name = f"(?P<name>{'|'.join(map(re.escape, sorted(names, key=len, reverse=True)))})"
    marked = re.compile(rf"(?:\$\(?|\$?\{{+ *|%\(|([<~@%]) *){name}(?!\w)(?:\[\d+\])?(?(1) *[>~@%]| *[}})]*)")
    for where, text in sources:
        if found := next((each for each in marked.finditer(text) if f"</{each['name']}>" not in text), None):
            raise InputError(
                f"The parameter {found['name']!r} is in no placeholder, but {where} has {found[0].strip()!r}, which "
                f"would be left as it is. Write {{{{{found['name']}}}}}, in a file that is a template."
            )


def _slot(match: re.Match[str], values: Values, where: str) -> _Slot:
    name, index, spec = match[1], match[2], (match[3] or "")[1:]
    if name not in values and index is None:
        name, _, spec = name.partition(":")
        name = name.rstrip()
    what = f"{match[0]} in {where}"
    if name not in values:
        raise InputError(
            f"{where[0].upper() + where[1:]} uses {match[0]}, but the names are {', '.join(map(repr, values))}. Use "
            "one" + (", or list the files to fill in templates=." if where.startswith("the case") else ".")
        )
    array = np.ravel(values[name])
    if index and int(index) >= len(array):
        raise InputError(f"{what} is past the {len(array)} values of {name!r}. Count from 0.")
    text, spell = is_text(array), values.spell if name in values.params else repr
    chosen = (array[[int(index)]] if index else array).tolist()
    if text:
        chosen = [each.decode(errors="surrogateescape") if isinstance(each, bytes) else str(each) for each in chosen]
    texts = [spelt(each, spec, what, spell) for each in chosen]
    return _Slot(match, name, spec, texts, text, text and name not in values.constants and not spec.endswith("s"))


def _text_in_file(slot: _Slot, where: str, namelist: bool, xml: bool, yaml: bool) -> str:
    if not slot.text.isprintable():
        raise slot.refusal(where, "Leave out line breaks, tabs and other control characters.")
    if xml and slot.guarded and not re.search(r"<!\[CDATA\[(?!.*\]\]>)", slot.match.string[: slot.match.start()], re.S):
        return escape(slot.text, {'"': "&quot;", "'": "&apos;"})
    quote = _open_quote(slot.before)
    if set(slot.text) & set(quote + "\\" * (not namelist) if quote else "=/,!&$'\" " * namelist):
        raise slot.refusal(where, "Leave out the enclosing quote, and in a namelist put the placeholder in quotes.")
    if slot.guarded:
        _require_inert(slot, where, "Put the placeholder in single quotes, if the program reads them")
        if yaml and not quote and slot.before.rstrip().endswith((":", "-")) and YAML_NON_TEXT.fullmatch(slot.text):
            raise slot.refusal(where, "YAML would not read it as text. Put the placeholder in quotes.")
    return slot.text


def _filled_argument(argument: str, values: Values, is_code: bool) -> str:
    def replacement(match: re.Match[str]) -> str:
        slot = _slot(match, values, "the command")
        if slot.is_text and ("\0" in slot.text or (match.start() == 0 and slot.text.startswith("-"))):
            raise InputError(
                f"The text {slot.text!r} of {slot.name!r} could be read as an option. Write --name={match[0]}."
            )
        if slot.guarded and is_code:
            remedy = f"""Pass it as an argument of its own, as in ["sh", "-c", 'model "$1"', "sh", "{match[0]}"]"""
            _require_inert(slot, f"the argument {argument!r}", remedy)
        return slot.text

    return PLACEHOLDER.sub(replacement, argument)


def _is_code(earlier: list[str], argument: str) -> bool:
    """Whether the program is likely to split this argument again, as a shell does."""
    rest = PLACEHOLDER.sub("", argument)
    if earlier and CODE_OPTION.fullmatch(earlier[-1]):
        return bool(rest) or any(PurePath(word).name in SHELLS for word in earlier)
    return bool(re.search(r"""[\s'";|(]""", rest)) or any(PurePath(word).name == "ssh" for word in earlier)


def _require_inert(slot: _Slot, where: str, remedy: str) -> None:
    """Outside quotes, text must be one word. Inside, it must not end them or be expanded."""
    before = re.sub(r"\\.", "", slot.before)
    quote = _open_quote(before)
    if quote and quote in slot.after and not re.search(r"\$\([^)]*$|`|\w'[^']*$", QUOTED.sub("", before)):
        inert = slot.text.isprintable() and not set(slot.text) & set(quote + "\\" + "$`" * (quote == '"'))
        inner = _open_quote(before[before.rfind(quote) + 1 :])
        inert = inert and not (inner and inner in slot.text)
    else:
        inert = all(WORD.fullmatch(text.strip() if has_width(slot.spec) else text) for text in slot.texts)
    if not inert:
        raise slot.refusal(where, f"{remedy}; or write {{{{{slot.name}:s}}}} to have the text as it is.")


def _open_quote(before: str) -> str:
    quote = re.search(r"""['"]""", QUOTED.sub("", before))
    return quote[0] if quote else ""


def _refuse_malformed(template: str, values: Values, where: str) -> None:
    for found in _unmatched(template):
        if found[1] in values:
            raise InputError(
                f"{found[0].strip()!r} in {where} is a malformed placeholder. Write {{{{{found[1]}}}}}, "
                f"{{{{{found[1]}[0]}}}} with one index counted from 0, or {{{{{found[1]}:10.3e}}}}."
            )


def _unmatched(template: str) -> Iterator[re.Match[str]]:
    """Double braces beside a name, outside the placeholders."""
    rest = PLACEHOLDER.sub("\n", template)
    yield from re.finditer(r"\{ ?\{\s*(\w+)[^{}\n]{0,30}\}*", rest)
    yield from re.finditer(r"(?<!\$)\{\s*(\w+)(?:\[[^{}\n]*\]|:[^{}\s]*)?\s*\}\}", rest)
