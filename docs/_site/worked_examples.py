"""Run the examples of the `worked_pages`, and put what each prints, draws and writes below it.

A page has one namespace and one empty folder. It runs `python` blocks, and `lmmresid` lines of `sh` blocks.
After a block, `<!-- holds: EXPRESSION -->` stops the build unless the expression is true. It guards what the
text says about the result, and sees the page's names, the block's `output` and the files `written`.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

from matplotlib import pyplot
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError

import lmmresid
from lmmresid.cli import main

STEP = re.compile(r"^```(python|sh)\n(.*?)^```\n|^<!-- holds: (.*?) -->\n", re.DOTALL | re.MULTILINE)
DPI = 144


class Page:
    def __init__(self, app: Sphinx, docname: str) -> None:
        self.name = Path(docname).name
        self.source, self.site = (Path(root, docname).parent for root in (app.srcdir, app.outdir))
        self.pictures = Path(app.doctreedir, "pictures")
        self.names: dict[str, Any] = {"Path": Path}
        self.count = 0

    def step(self, found: re.Match[str]) -> str:
        language, code, claim = found.groups()
        if claim:
            if not eval(f"({claim})", self.names):
                raise ExtensionError(
                    f"{self.name} says what no longer holds: {claim}\n{self.names['output']}"
                )
            return ""
        before = set(Path().iterdir())
        output = self.names["output"] = self.run(language, code).rstrip()
        written = sorted(set(Path().iterdir()) - before)
        self.names["written"] = {path.name for path in written}
        shown = [f"```{{code-block}} text\n:class: output\n\n{output}\n```"] if output else []
        shown += [self.picture(number) for number in pyplot.get_fignums()]
        shown += [self.report(path) for path in written if path.suffix == ".html"]
        return "\n".join([found[0], *(f"{one}\n" for one in shown)])

    def run(self, language: str, code: str) -> str:
        text = io.StringIO()
        with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text), warnings.catch_warnings():
            warnings.simplefilter("always", lmmresid.LmmresidWarning)
            warnings.showwarning = lambda message, category, *_: print(f"{category.__name__}: {message}")
            if language == "python":
                exec(compile(code, f"<{self.name}>", "exec"), self.names)
            lines = code.replace("\\\n", "") if language == "sh" else ""
            for line in re.findall(r"^lmmresid (.*)", lines, re.MULTILINE):
                if main(shlex.split(line)):
                    raise ExtensionError(f"This command of {self.name} failed: lmmresid {line}")
        return text.getvalue()

    def picture(self, number: int) -> str:
        self.count += 1
        figure, path = pyplot.figure(number), self.pictures / f"{self.name}-{self.count}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=DPI)
        pyplot.close(figure)
        titles = [axes.get_title(side) for axes in figure.axes for side in ("left", "center")]
        described = " ".join("; ".join(filter(None, titles)).split()) or "The plot of the code above"
        link = Path(os.path.relpath(path, self.source)).as_posix()
        width = round(96 * figure.get_figwidth())
        return f"```{{image}} {link}\n:class: output\n:width: {width}\n:alt: {described!r}\n```"

    def report(self, path: Path) -> str:
        name = f"{self.name}-{path.name}"
        self.site.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, self.site / name)
        return f'<p><a href="{name}">Open {path.name}</a></p>'


def work_through(app: Sphinx, docname: str, source: list[str]) -> None:
    if docname.removeprefix("docs/") in app.config.worked_pages:
        for path in Path(lmmresid.__file__).parent.rglob("*.py"):
            app.env.note_dependency(str(path))
        pyplot.switch_backend("agg")
        page = Page(app, docname)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            source[0] = STEP.sub(page.step, source[0])


def setup(app: Sphinx) -> dict[str, Any]:
    app.add_config_value("worked_pages", [], "env")
    app.connect("source-read", work_through)
    return {"parallel_read_safe": False}
