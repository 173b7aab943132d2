"""The examples of the README and the docs, the notebooks, and the built wheel.

The examples of the tutorial and the guides run when the site is built. On every page, a comment
`<!-- holds: EXPRESSION -->` below an example says what must be true of its result.
"""

import contextlib
import io
import os
import re
import runpy
import shlex
import subprocess
import sys
import zipfile
from pathlib import Path

import nbclient
import nbformat
import pandas as pd
import pytest
from matplotlib import pyplot

import lmmresid as lr
from lmmresid.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
WORKED = runpy.run_path(ROOT / "docs" / "conf.py")["worked_pages"]
FOR_DEVELOPERS = ("architecture", "engine", "CHANGELOG", "CONTRIBUTING")
EXAMPLE = re.compile(
    r"^```(?P<language>python|sh)\n(?P<code>.*?)^```\n"
    r"(?P<claims>(?:<!-- holds: [^\n]* -->\n)*)"
    r"(?:\n```text\n(?P<shown>.*?)^```)?",
    re.DOTALL | re.MULTILINE,
)


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def commands_in(code, after="^"):
    lines = code.replace("\\\n", "")
    return [shlex.split(line) for line in re.findall(rf"{after}lmmresid (.*)", lines, re.MULTILINE)]


def commands(page, after="^"):
    return commands_in("".join(blocks(page, "sh")), after)


def prose(name):
    """Return a page as one line, so that a phrase is found wherever it wraps."""
    return " ".join((ROOT / name).read_text(encoding="utf-8").split())


def speed_table():
    """Return the rows of the comparison with other programs."""
    page = (ROOT / "docs" / "performance.md").read_text(encoding="utf-8")
    lines = re.search(r"^\| Data and model .*\n.*\n((?:\|.*\n)+)", page, re.MULTILINE)[1].splitlines()
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    return [{"title": row[0], "peer": row[3], "ratio": row[5].removesuffix("x")} for row in rows]


def assert_quoted(excerpt, output):
    """Each stretch between "..." is in the output. A simulated number may differ a little by processor."""
    number = r"(?<![\w.])(\d+\.\d+)"
    for stretch in filter(str.strip, excerpt.split("...")):
        parts = re.split(number, " ".join(stretch.split()))
        found = re.search(number.join(map(re.escape, parts[::2])), " ".join(output.split()))
        assert found, f"{stretch}\nis not in\n{output}"
        assert list(map(float, found.groups())) == pytest.approx(
            list(map(float, parts[1::2])), rel=0.02, abs=1e-3
        )


def run_example(language, code, names):
    """Run a block, and put its `output`, its number of `figures` and the files `written` into `names`."""
    before, printed = set(Path().iterdir()), io.StringIO()
    with contextlib.redirect_stdout(printed):
        if language == "python":
            exec(code, names)
        else:
            for arguments in commands_in(code):
                if arguments[0] == "size-study" and "--n-datasets" not in arguments:
                    arguments += ["--n-datasets", "1", "--n-sim", "19"]  # the whole study is far too slow
                assert main(arguments) == 0
    names["output"] = printed.getvalue()
    names["figures"] = len(pyplot.get_fignums())
    names["written"] = {path.name for path in set(Path().iterdir()) - before}
    pyplot.close("all")


@pytest.mark.long
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.stem not in WORKED and (blocks(page, "python") or commands(page))],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    """Each example for users is followed by what must hold of it, or by a `text` block of its output."""
    monkeypatch.chdir(tmp_path)
    lr.load_dataset("coop").to_csv(
        "results.csv", sep=";", decimal=",", index=False, encoding="cp1252", lineterminator="\r\n"
    )
    pyplot.close("all")
    names = {"Path": Path}
    for example in EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        language, code, shown = example["language"], example["code"], example["shown"]
        if language == "sh" and not commands_in(code):
            continue
        run_example(language, code, names)
        claims = re.findall(r"<!-- holds: (.*) -->", example["claims"])
        assert claims or shown or page.stem in FOR_DEVELOPERS, f"Nothing is held of\n{code}"
        for claim in claims:
            assert eval(claim, names), f"{claim}\ndoes not hold of\n{names['output']}"
        if shown:
            assert_quoted(shown, names["output"])


def test_the_readme_has_the_figures_of_the_validation_page():
    readme, validation = prose("README.md"), prose("docs/validation.md")
    of_both = int(re.search(r"\| lme4 \S+ and nlme \S+ \| (\d+) ", validation)[1])
    of_nlme = int(re.search(r"\| nlme \| (\d+) further", validation)[1])
    assert f" {of_both + of_nlme} reference models" in readme
    assert f" {of_both + of_nlme} reference models" in validation
    settings = re.findall(r"\| \d+, (?:un)?balanced \|", validation)
    assert f"the paper's {len(settings)} designs" in readme
    rate = float(re.search(r"\| Conditional QQ \| (0\.\d+) ", validation)[1])
    assert f"raises {rate:.1%} false alarms" in readme


def test_the_readme_has_the_figures_of_the_performance_page():
    def span(*peers):
        """Each model counts with the fastest of these peers."""
        table = pd.DataFrame(speed_table()).replace("", None)
        table["title"] = table["title"].ffill()
        own = table[table["peer"].isin(peers) & ~table["title"].str.contains("one fit alone")]
        ratios = own["ratio"].str.replace(",", "").astype(float).groupby(own["title"]).min()
        return f"{min(ratios):,g} to {max(ratios):,g} times as fast as"

    readme = prose("README.md")
    assert f"{span('lme4', 'lme4 fit', 'nlme')} a bare refit in lme4 or nlme" in readme
    assert f"{span('lme-python', 'mixedlm-rs')} one in the fastest peer" in readme
    seconds = re.search(r"Orthodont command[^|]*\| About (\d+) s", prose("docs/performance.md"))[1]
    assert f"The Orthodont command takes about {seconds} s" in readme


def test_the_readme_has_the_size_of_the_limits_page():
    limit = re.search(r"levels with a kinship matrix \| ([\d,]+) \|", prose("docs/limits.md"))[1]
    assert f"up to {limit} levels or rows" in prose("README.md")


def test_each_row_of_the_speed_table_is_a_benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    titles = {case.title for case in runpy.run_path(ROOT / "benchmarks" / "cases.py")["CASES"].values()}
    assert {row["title"] for row in speed_table()} - titles == {""}  # a further peer has no title


def test_the_command_line_page_names_every_field_of_the_json():
    fit = lr.fit("score ~ Machine + (1 | Worker)", lr.load_dataset("machines"))
    better = lr.improve(fit, max_steps=1, n_sim=99, rng=1)
    page = (ROOT / "docs" / "command-line.md").read_text(encoding="utf-8")
    for result in (fit, better.before, better):
        fields = result.to_dict()
        row = re.search(rf"^\| `{fields['kind']}` \|(.*)", page, re.MULTILINE)[1]
        assert set(fields) - set(re.findall(r"`(\w+)`", row)) <= {
            "schema_version",
            "lmmresid_version",
            "kind",
        }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_local_links_lead_somewhere(page):
    text = page.read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   (\w+)$", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert sorted([*listed, "__version__"]) == sorted([*lr.__all__, *lr.classical.__all__])


@pytest.mark.long
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.name)
def test_notebooks_run_and_are_stored_with_their_figures(path, tmp_path, monkeypatch):
    def figures(notebook):
        return sum(
            "image/png" in output.get("data", {})
            for cell in notebook.cells
            for output in cell.get("outputs", [])
        )

    monkeypatch.delenv("MPLBACKEND")
    notebook = nbformat.read(path, as_version=4)
    stored = figures(notebook)
    nbclient.NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert figures(notebook) == stored > 0


@pytest.mark.long
def test_the_wheel_runs_outside_the_checkout_and_prints_what_the_readme_shows(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
        capture_output=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        files = {Path(name).name for name in wheel.namelist()}
    assert {"LICENSE", "GPL-2.0.txt", "GPL-3.0.txt"} <= files
    assert {path.name for path in ROOT.glob("datasets/*.csv")} <= files
    assert "make_synthetic.py" not in files
    code = "import sys, lmmresid.cli as cli; print(cli.__file__); sys.exit(cli.main())"
    arguments = [*commands(ROOT / "README.md", after="bin/")[0], "--report", "report.html"]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.startswith(str(tmp_path / "site"))
    assert_quoted(*blocks(ROOT / "README.md", "text"), done.stdout)
    assert (tmp_path / "orthodont.png").stat().st_size > 10_000
