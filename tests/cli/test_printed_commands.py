"""What a summary tells the user to type must run as it is printed. The data are synthetic."""

import json
import re
import shlex
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lmmresid as lr
from lmmresid.cli import main
from lmmresid.core.shell import shell_word

AWKWARD = [
    "a b",
    "-3",
    "--json",
    "O'Neil",
    'a"b',
    'it\'s "x"',
    "a&b|c",
    "$HOME",
    "%PATH%",
    "a\\",
    "é^!",
    "a=b",
]


def cmd_words(line):
    """What a program gets from cmd, by Microsoft's rules for cmd and then for the C runtime's arguments."""
    assert not re.search(r'%[^%"]+%', line), "cmd would expand a variable"
    parts = line.split('"')
    assert not any(re.search("[&|<>]", part) for part in parts[::2]), "cmd would start another command"
    parts[::2] = [re.sub(r"\^(.)", r"\1", part) for part in parts[::2]]
    rest, words, inside = '"'.join(parts) + " ", [], False
    word = None
    while rest:
        slashes, quote, other = re.match(r'(\\*)(")|(.)', rest, re.DOTALL).groups()
        rest = rest[1 if other else len(slashes) + 1 :]
        if other == " " and not inside:
            words, word = words + [word] * (word is not None), None
            continue
        word = (word or "") + (other or slashes[: len(slashes) // 2])
        if quote and (len(slashes) % 2 or (inside and rest[0] == '"')):
            word, rest = word + '"', rest[1 - len(slashes) % 2 :]
        elif quote:
            inside = not inside
    return words


def posix_words(line):
    assert not re.search("[$`!]", re.sub(r"""'[^']*'|("[^"]*")""", lambda match: match[1] or "", line))
    return shlex.split(line)


SHELLS = {"linux": posix_words, "win32": cmd_words}


@given(st.text("ab \"'\\%$`!&|<>^()=,", min_size=1, max_size=8), st.sampled_from(list(SHELLS)))
def test_a_word_survives_the_shell(text, platform):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        word = shell_word(text)
    assert SHELLS[platform](f"x {word} y") == ["x", text, "y"]


@pytest.mark.parametrize("text", ["a b", "O'Neil", "ident(lab, separate=['A'])", "y ~ (x | g)", "a&b", "5%"])
def test_ordinary_words_have_one_spelling_for_both_shells(text):
    assert posix_words(shell_word(text)) == cmd_words(shell_word(text)) == [text]


def study(labels, noise=3):
    """The first row is an outlier, and the first laboratory is far off and noisy."""
    rng, lab = np.random.default_rng(1), np.arange(240) // 20
    y = rng.normal(size=240) * np.where(lab, 1, noise) + 30 * (lab == 0) + 25 * np.eye(240)[0]
    return pd.DataFrame({"lab": np.array(labels, dtype=object)[lab], "y": y})


def remedies(record):
    return [one for check in record["checks"].values() for one in check.get("remedies", []) if one["call"]]


CHECKS = ["conditional_interval", "random_qq", "group_spread"]


@pytest.mark.long
@pytest.mark.parametrize("first", range(len(AWKWARD)))
def test_printed_flags_run(first, tmp_path, capsys):
    labels = np.roll(AWKWARD, -first).tolist()
    data = study(labels, noise=8).assign(id=[labels[0], *map(str, range(239))])
    data = data.rename(columns={"lab": "lab=id"})
    data.to_csv(tmp_path / "a.csv", index=False)
    model = [str(tmp_path / "a.csv"), "y ~ 1 + (1 | `lab=id`)", "--label", "id", "--json"]
    assert main(["check", *model, "--n-sim", "199", "--seed", "1", "--checks", ",".join(CHECKS)]) == 0
    record = json.loads(capsys.readouterr().out)
    assert len({one["flag"] for one in remedies(record)}) >= 3
    for remedy in remedies(record):
        assert main(["fit", *model, *posix_words(remedy["flag"])]) == 0, remedy
        assert json.loads(capsys.readouterr().out)["loglik"] > record["fit"]["loglik"] + 3
    for one in record["advice"]:
        assert main(["fit", *posix_words(one["command"].partition(" --checks")[0])[2:], "--json"]) == 0, one
        assert json.loads(capsys.readouterr().out)["loglik"] > record["fit"]["loglik"] + 3


@pytest.mark.long
@pytest.mark.parametrize("label", AWKWARD)
def test_the_flag_for_one_noisy_level_runs(label, tmp_path, capsys):
    """Among sixty laboratories, one variance more is cheaper than one for each."""
    rng, lab = np.random.default_rng(1), np.arange(1200) // 20
    y = rng.normal(size=1200) * np.where(lab, 1, 6) + rng.normal(size=60)[lab]
    names = np.array([label, *map(str, range(59))])
    pd.DataFrame({"lab": names[lab], "y": y}).to_csv(tmp_path / "a.csv", index=False)
    model = [str(tmp_path / "a.csv"), "y ~ 1 + (1 | lab)", "--json"]
    assert main(["check", *model, "--n-sim", "199", "--seed", "1", "--checks", "group_spread"]) == 0
    record = json.loads(capsys.readouterr().out)
    (flag,) = (one["flag"] for one in remedies(record) if "separate" in one["flag"])
    assert main(["fit", *model, *posix_words(flag)]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] > record["fit"]["loglik"] + 3


@pytest.mark.long
@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=240),
        pd.period_range("2024-01", periods=240, freq="M"),
        pd.to_timedelta(np.arange(240), "h"),
        pd.MultiIndex.from_product([pd.date_range("2024-01-01", periods=120), [1, 2]]),
        pd.MultiIndex.from_product([range(120), ["a", "b"]]),
        pd.Index(np.r_[np.nan, np.arange(239) / 7]),
        pd.interval_range(0, 240),
    ],
    ids=lambda index: type(index).__name__,
)
def test_printed_calls_run(index):
    data = study(list(pd.date_range("2024-01-01", periods=12))).set_axis(index)
    fit = lr.fit("y ~ 1 + (1 | lab)", data)
    calls = [one["call"] for one in remedies(lr.diagnose(fit, n_sim=199, rng=1, checks=CHECKS).to_dict())]
    assert sum(call.startswith("fit.downweight") for call in calls) == 2
    for call in calls:
        code = f"lr.fit(fit.formula, data, {call})" if call.startswith("variance=") else call
        assert eval(code, {"lr": lr, "fit": fit, "data": data}).loglik > fit.loglik + 3


def test_rows_whose_labels_repeat_are_named_by_position():
    data = study(AWKWARD).set_axis(np.arange(240) // 2)
    result = lr.diagnose(lr.fit("y ~ 1 + (1 | lab)", data), n_sim=199, rng=1, checks="conditional_interval")
    call = result.advice().query("kind == 'outlier'").call.iloc[0]
    assert "row 0" in eval(call, {"lr": lr, "data": data}).variance_components.group.tolist()


def test_printed_commands_keep_the_rows_the_reading_and_the_checks(tmp_path, capsys):
    path = tmp_path / "my data.csv"
    lr.load_dataset("machines").assign(w=1.0).replace({"score": {52.0: -99}}).to_csv(
        path, sep="|", index=False
    )
    words = [
        str(path),
        "score ~ Machine + (1 | Worker)",
        "--sep",
        "|",
        "--missing=-99.0",
        "--where",
        "Worker != 6",
    ]
    words += [
        "--drop",
        "5",
        "--weights",
        "w",
        "--method",
        "ml",
        "--no-time",
        "--rounding",
        "none",
        "--alpha",
        "0.1",
    ]

    def run(*arguments):
        assert main([*arguments, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    quick = ["--n-sim", "199", "--seed", "1"]
    first, better = run("check", *words, *quick), run("improve", *words, *quick)
    advised = run(*posix_words(first["advice"][0]["command"])[1:], *quick)
    assert (advised["fit"]["n_obs"], advised["alpha"], advised["rounding"]) == (43, 0.1, None)
    assert first["fit"]["bic"] - advised["fit"]["bic"] == pytest.approx(first["advice"][0]["gain"])
    again = run(*posix_words(better["command"])[1:])
    assert better["trail"] and again["checks"] == better["diagnosis"]["checks"]
