"""A Griffe extension that fences the docstrings' examples, which Markdown would take for quotes."""

import re
import textwrap
from typing import Any

import griffe

EXAMPLE = re.compile(r"^(?:Examples?:\n)?( *>>> .*(?:\n.+)*)", re.MULTILINE)


class FenceExamples(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub(
                lambda found: f"```pycon\n{textwrap.dedent(found[1])}\n```", obj.docstring.value
            )
