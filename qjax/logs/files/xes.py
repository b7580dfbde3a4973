"""The events of an XES file as columns, read block by block and with no tree."""

import re
from collections.abc import Callable, Iterable
from xml.parsers import expat

from qjax.errors import InputError
from qjax.logs.findings import Findings, quote

CASE = "case:concept:name"
MAX_DEPTH = 100


def is_xes(head: bytes) -> bool:
    """Whether a file that begins so is XML with a `log` element."""
    text = head[: 1 << 16].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return text.startswith(b"<") and bool(re.search(rb"<(\w+:)?log(\s*/?>|\s+[\w:.-]+\s*=)", text))


class XesEvents:
    """A column for each attribute of the events, and under `case:KEY` for each of the traces.

    Only the `useful` ones get their values. `check` sees the numbers of events and of columns.
    """

    def __init__(
        self, useful: Callable[[str], bool], check: Callable[[int, int], None], findings: Findings
    ) -> None:
        self.useful, self.check, self.findings = useful, check, findings
        self.columns: dict[str, list[str] | None] = {CASE: []}
        self.count = 0
        self._open: list[str] = []
        self._trace: dict[str, str] = {}
        self._trace_begins, self._traces, self._empty = 0, 0, 0
        self._names: set[str] = set()
        self._renamed: list[str] = []

    def read(self, blocks: Iterable[bytes]) -> None:
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._begin, self._end
        parser.EntityDeclHandler = self._refuse_entity
        try:
            for block in blocks:
                parser.Parse(block)
            parser.Parse(b"", True)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError) as error:
            raise self.findings.error(
                f"not a whole XES file ({error}). Export it again, as UTF-8."
            ) from None
        if not self.count:
            raise self.findings.error("it holds no event. Export the log again.")
        for values in self.columns.values():
            if values is not None:
                self._pad(values, self.count)
        if self._empty:
            self.findings.doubt(f"Skipped the traces that hold no event: {self._empty:,}.")
        if self._renamed:
            self.findings.doubt(
                f"Several traces are called {quote(self._renamed[0])}. Each is read as a task of "
                "its own."
            )

    def _refuse_entity(self, name: str, *_: object) -> None:
        raise self.findings.error(
            f"it declares the XML entity {quote(name)}, and qjax expands none. Export the log "
            "again with no DOCTYPE."
        )

    def _begin(self, tag: str, attributes: dict[str, str]) -> None:
        tag, parents = tag.rpartition(":")[2], self._open
        if len(parents) > MAX_DEPTH:
            raise self.findings.error(f"its elements nest over {MAX_DEPTH} deep. Export it again.")
        if parents == ["log", "trace", "event"]:
            self._put(attributes.get("key", ""), attributes.get("value", ""), self.count - 1)
        elif tag == "event":
            if parents != ["log", "trace"]:
                raise self.findings.error(
                    f"event {self.count + 1:,} is in no trace, so its task is unknown. Export the "
                    "log with a trace for each case."
                )
            self.count += 1
            self.check(self.count, len(self.columns))
        elif parents == ["log", "trace"]:
            self._trace[f"case:{attributes.get('key', '')}"] = attributes.get("value", "")
        parents.append(tag)

    def _end(self, _: str) -> None:
        if self._open == ["log", "trace"]:
            self._end_trace()
        self._open.pop()

    def _end_trace(self) -> None:
        self._traces += 1
        self._empty += self._trace_begins == self.count
        name = self._trace.get(CASE, "").strip()
        self._renamed += [name] * (name in self._names)
        while not name or name in self._names:
            name = f"{name} (trace {self._traces})".strip()
        self._names.add(name)
        for key, value in (self._trace | {CASE: name}).items():
            self._put(key, value, self._trace_begins)
        self._trace, self._trace_begins = {}, self.count

    def _put(self, key: str, value: str, first: int) -> None:
        """Give a value to the events from `first` to the latest."""
        if key not in self.columns:
            self.columns[key] = [] if self.useful(key) else None
            self.check(self.count, len(self.columns))
        if (values := self.columns[key]) is not None:
            self._pad(values, first)
            values[first:] = [value] * (self.count - first)

    @staticmethod
    def _pad(values: list[str], length: int) -> None:
        values += [""] * (length - len(values))
