import json
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

import lmmresid as lr
from lmmresid.calibration import false_alarms
from lmmresid.calibration.paper_designs import designs_by_name
from lmmresid.cli import main

SMALL = {"designs": "balanced-II-3-1", "n_datasets": 20, "n_sim": 99, "alpha": 0.3}


def test_the_papers_settings():
    settings = designs_by_name()
    assert len(settings) == 36
    assert {(name.split("-")[1], sum(one.sizes)) for name, one in settings.items()} == {
        ("I", 128),
        ("II", 36),
    }
    assert all(len(one.sizes) == int(name.split("-")[2]) for name, one in settings.items())
    ranges = {(min(one.sizes), max(one.sizes)) for name, one in settings.items() if name.startswith("un")}
    assert ranges == {(2, 9), (3, 16), (6, 23), (1, 6), (2, 11), (6, 18)}
    assert list(settings["unbalanced-I-8-0.1"].published.values()) == [0.075, 0.064, 0.050]


@pytest.mark.long
def test_exact_band_keeps_its_level_where_the_rank_band_does_not():
    fit = lr.fit("loss ~ air + water + acid", lr.load_dataset("stackloss"))
    rates = lr.size_study(fit, n_datasets=600, n_sim=199, rng=1).set_index("check")
    for rate in rates.exact:
        assert stats.binomtest(round(600 * rate), 600, 0.05).pvalue > 0.002
    assert rates["rank"]["conditional_qq"] > 0.1


def test_it_resumes_after_an_interruption(tmp_path, monkeypatch):
    path, work, calls = tmp_path / "study.json", false_alarms._Trials.__call__, []

    def interrupted_once(self, task):
        calls.append(task.numbers)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return work(self, task)

    monkeypatch.setattr(false_alarms._Trials, "__call__", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        lr.size_study(**SMALL, checkpoint=path)
    resumed = lr.size_study(**SMALL, checkpoint=path)
    assert [numbers.start for numbers in calls] == [0, 5, 10, 10, 15]
    pd.testing.assert_frame_equal(resumed, lr.size_study(**SMALL, rng=resumed.attrs["seed"], n_jobs=2))


def test_a_checkpoint_of_version_1_keeps_opening(tmp_path):
    stored = (Path(__file__).parent / "checkpoint_v1.json").read_text()
    (tmp_path / "study.json").write_text(stored)
    rates = lr.size_study(**SMALL, checkpoint=tmp_path / "study.json").set_index("check")
    counts = json.loads(stored)["counts"]["balanced-II-3-1"]
    assert rates.exact.to_dict() == {check: own["exact"] / 20 for check, own in counts.items()}


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_stored_checkpoint_goes_on_by_its_own_rules(tmp_path, version):
    """lmmresid 0.1.0 wrote version 1, with fewer checks and no rounding. 0.2.0 wrote 2, and 0.3.0 wrote 3."""
    stored = json.loads((Path(__file__).parent / f"default_checkpoints_v{version}.json").read_text())
    path = tmp_path / "study.json"
    path.write_text(json.dumps(stored["interrupted"]))
    data = lr.load_dataset("orthodont")
    fit = lr.fit("distance ~ age + (1 | Subject)", data, correlation="ar1(age | Subject)")
    lr.size_study(fit, n_datasets=20, n_sim=99, alpha=0.3, checkpoint=path)
    assert stored["interrupted"]["tasks_done"] < stored["finished"]["tasks_done"]
    assert json.loads(path.read_text()) == stored["finished"]


def test_other_files_are_refused_and_kept(tmp_path):
    path = tmp_path / "study.json"
    stored = (Path(__file__).parent / "checkpoint_v1.json").read_text()
    for content, options, message in (
        (stored, {"n_sim": 199}, r"other settings \(n_sim\)"),
        (stored, {"rng": 99}, r"other settings \(seed\)"),
        (stored.replace('"version": 1', '"version": 4'), {}, "format version 4"),
        (stored[:50], {}, "damaged"),
        ("a,b\n1,2\n", {}, "not a size study's checkpoint"),
    ):
        path.write_text(content)
        with pytest.raises(lr.LmmresidError, match=message):
            lr.size_study(**SMALL | options, checkpoint=path)
        assert path.read_text() == content


def test_command_line(capsys):
    quick = ["--n-datasets", "5", "--n-sim", "99", "--seed", "1"]
    assert main(["size-study", "--design", "unbalanced-II-3", *quick]) == 0
    assert "Mean over the designs" in capsys.readouterr().out
    assert main(["size-study", "orthodont", "distance ~ age + (1 | Subject)", *quick, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["rates"][-1]["check"] == "joint"
