"""What users read and parse stays as it is stored in stored_outputs/, for a range of seeded runs.

These files hold the product against itself, so they show a change and not an error. After a change that is
meant, run `python tests/test_stored_outputs.py`, and read the difference before you commit it.
"""

import contextlib
import html
import io
import json
import re
import shlex
import tempfile
import warnings
from pathlib import Path

import pytest

import lmmresid as lr
from lmmresid.cli import main

FOLDER = Path(__file__).with_name("stored_outputs")
SEEDED = {"n_sim": 199, "rng": 1}
QUICK = "--n-sim 199 --seed 1"
ORTHODONT = "distance ~ Sex * I(age - 11) + (I(age - 11) | Subject)"
# Each is a bundled data set, a formula and the further options of the fit.
MODELS = {
    "random_slopes": ("orthodont", ORTHODONT, {}),
    "missing_slope": ("sleepstudy", "Reaction ~ Days + (1 | Subject)", {"method": "ml"}),
    "missing_interaction": ("machines", "score ~ Machine + (1 | Worker)", {}),
    "nested": ("pastes", "strength ~ 1 + (1 | batch/cask)", {}),
    "crossed": ("penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", {}),
    "variance_by_group": ("coop", "log(Conc) ~ Spc + (1 | Lab)", {"variance": "ident(Lab)"}),
    "variance_along_the_mean": ("coop", "Conc ~ Spc + (1 | Lab)", {"variance": "power(fitted())"}),
    "serial": ("ovary", "follicles ~ sin(2 * pi * Time) + (1 | Mare)", {"correlation": "ar1(visit | Mare)"}),
    "unstructured": ("orthodont", "distance ~ Sex * age", {"correlation": "us(age | Subject)"}),
    "field": ("wheat2", "yield ~ variety + (1 | Block)", {}),
    "regression": ("stackloss", "loss ~ air + water + acid", {}),
    "two_way": ("flaxseed", "oil ~ treatment + block", {}),
}
COMMANDS = {
    "check": f'check orthodont "{ORTHODONT}" {QUICK} --jobs 1 --tests --search-outliers --report page.html',
    "check_precision": f'check coop "log(Conc) ~ Spc + (1 | Lab)" {QUICK} --jobs 1 --precision --drop 3',
    "improve": f'improve sleepstudy "Reaction ~ Days + (1 | Subject)" {QUICK} --jobs 1 --report page.html',
    "fit": f'fit orthodont "{ORTHODONT}" --anova --means Sex --robust --influence Subject',
    "compare": f'compare coop "log(Conc) ~ Spc + (1 | Lab)" --large-variance "ident(Lab)" {QUICK} --jobs 1',
    "screen": f'screen stackloss "log(.) ~ air" {QUICK} --jobs 1',
    "interlab": f"interlab coop --response Conc --lab Lab --material Spc --exclude L4:S1 {QUICK} "
    "--report page.html",
    "size_study": f"size-study --design balanced-II-3-1 --n-datasets 5 {QUICK} --jobs 1",
}
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
LONG_NUMBER = re.compile(r"-?\d+\.\d{8,}(?:e[-+]?\d+)?")


def model_outputs(name):
    data, formula, options = MODELS[name]
    fit = lr.fit(formula, lr.load_dataset(data), **options)
    result = lr.diagnose(fit, **SEEDED)
    texts = [fit, result, result.summary(verbose=True), result.does_it_matter()]
    records = [result.to_dict()]
    if name in ("missing_interaction", "two_way"):
        better = lr.improve(fit, **SEEDED)
        texts += [better, better.summary(verbose=True), words_of(better.to_html())]
        records.append(better.to_dict())
    return "\n\n=====\n\n".join(map(str, texts)), records


def command_outputs(name):
    words = shlex.split(COMMANDS[name])
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        texts = [printed(words), *(words_of(page.read_text("utf-8")) for page in Path().glob("*.html"))]
        record = printed([*(word for word in words if word not in ("--report", "page.html")), "--json"])
    return "\n\n=====\n\n".join(texts), json.loads(record)


def printed(words):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()):
        assert main(words) == 0
    return out.getvalue()


def words_of(page):
    """A page's text, without its pictures, styles and scripts."""
    page = re.sub(r"(?s)<(style|script)\b.*?</\1>", "", page)
    lines = (" ".join(html.unescape(re.sub(r"<[^>]*>", " ", line)).split()) for line in page.splitlines())
    return "\n".join(filter(None, lines))


def outputs(name):
    """The text and the JSON, without the version and the date, which change."""
    with warnings.catch_warnings(action="ignore"):
        text, record = model_outputs(name) if name in MODELS else command_outputs(name)
    text = re.sub(r"Evaluated \d{4}-\d\d-\d\d", "Evaluated DATE", text)
    record = LONG_NUMBER.sub(lambda match: f"{float(match[0]):.7g}", json.dumps(record, indent=0))
    return {
        suffix: one.replace(f'"{lr.__version__}"', '"VERSION"').replace(
            f"lmmresid {lr.__version__}", "lmmresid"
        )
        + "\n"
        for suffix, one in {"txt": text, "json": record}.items()
    }


def last_digit(number):
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if "." in digits else 0


@pytest.mark.parametrize(
    "name", [*MODELS, *(pytest.param(name, marks=pytest.mark.long) for name in COMMANDS)]
)
def test_output_is_as_stored(name):
    """Words must be equal. Another processor may move a number in its last digit, or by a thousandth."""
    for suffix, found in outputs(name).items():
        stored = (FOLDER / f"{name}.{suffix}").read_text("utf-8")
        assert NUMBER.sub("#", found).split() == NUMBER.sub("#", stored).split()
        for new, old in zip(NUMBER.findall(found), NUMBER.findall(stored), strict=True):
            assert float(new) == pytest.approx(float(old), rel=1e-3, abs=max(1.5 * last_digit(old), 1e-5))


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in [*MODELS, *COMMANDS]:
        for suffix, content in outputs(name).items():
            (FOLDER / f"{name}.{suffix}").write_text(content, "utf-8")
