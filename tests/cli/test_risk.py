import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxncc
from jaxncc.cli import main, outputs
from tests.models.cohorts import FOLLOW_UP, untied_cohort

pytestmark = pytest.mark.filterwarnings("ignore::jaxncc.DataWarning")

COHORT = untied_cohort().assign(
    stage=lambda rows: rows.index % 2 + 1,
    smokes=lambda rows: rows.index % 3 == 0,
    job=lambda rows: np.where(rows.index % 5 < 2, "mine, deep", "office"),
)
STUDY = jaxncc.sample(COHORT, **FOLLOW_UP, controls=3, match="sex", seed=1)
FORMULA = "ncc_case ~ dose + C(stage) + smokes + job"
ROWS = {"dose": [-0.5, 1], "stage": [1, 2], "smokes": [False, True], "job": ["office", "mine, deep"]}
LOW = "dose=-0.5,stage=1,smokes=False,job=office,sex=F"
HIGH = "job=mine, deep, dose = 1,stage=2,smokes=True,sex=M"
PLOT = ["--plot", "risk.svg", "--plot-kind", "risk"]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*flags, study=STUDY):
        study.to_csv("study.csv", index=False)
        monkeypatch.setattr("sys.argv", ["jaxncc", "fit", "study.csv", FORMULA, "--method", "thomas", *flags])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_the_curves_are_the_profiles_absolute_risks(run, tmp_path, monkeypatch):
    drawn, save = [], outputs.save_figure
    monkeypatch.setattr(outputs, "save_figure", lambda axes, path: (drawn.append(axes), save(axes, path)))
    start, stop = STUDY.ncc_time.quantile([0.2, 0.8])
    times = ["--risk-start", str(start), "--risk-stop", str(stop)]
    code, out, _ = run(*PLOT, "--profile", LOW, "--profile", HIGH, *times, "--alpha", "0.1", "--json")
    assert (code, json.loads(out)["method"]) == (0, "thomas")

    fit = jaxncc.fit(FORMULA, STUDY, method="thomas")
    expected = fit.absolute_risk(pd.DataFrame(ROWS).assign(sex=["F", "M"]), stop, start=start)
    ends = [line.get_xydata()[[0, -1]] for line in drawn[0].lines]
    assert_allclose(ends, [[[start, 0], [stop, risk]] for risk in expected.risk])
    picture = (tmp_path / "risk.svg").read_text(encoding="utf-8")
    assert "dose = -0.5, stage = 1" in picture
    assert "90% intervals" in picture


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (PLOT, "--profile for each curve"),
        (["--profile", LOW], "Add --plot FILE --plot-kind risk"),
        (["--profile", LOW, "--plot", "risk.svg"], "Add --plot FILE --plot-kind risk"),
        (["--risk-stop", "3"], "need a --profile"),
        ([*PLOT, "--profile", "dose"], "COLUMN=VALUE"),
        ([*PLOT, "--profile", "dose=0,dose=1"], "'dose' twice"),
        ([*PLOT, "--profile", LOW, "--profile", "dose=1,stage=1,smokes=True,job=office"], "have 'sex'"),
        ([*PLOT, "--profile", LOW.removesuffix(",sex=F")], "Give 'sex'"),
        ([*PLOT, "--profile", LOW.replace("dose", "dosis")], "'dose'"),
        ([*PLOT, "--profile", LOW.replace("-0.5", "low")], "dose"),
        ([*PLOT, "--profile", LOW.replace("stage=1", "stage=7")], "stage"),
        ([*PLOT, "--profile", LOW, "--risk-start", "3", "--risk-stop", "2"], "after start"),
    ],
)
def test_bad_input_exits_2_with_one_message_and_writes_nothing(run, tmp_path, flags, message):
    code, out, err = run(*flags, "--out", "estimates.csv")
    assert (code, out, err.count("error:")) == (2, "", 1)
    assert message in err
    assert [path.name for path in tmp_path.iterdir()] == ["study.csv"]


def test_a_study_without_risk_set_sizes_says_what_is_needed(run):
    bare = STUDY[[*COHORT.columns, "ncc_case"]].assign(pair=STUDY.ncc_set)
    code, _, err = run(*PLOT, "--profile", LOW, "--sets", "pair", study=bare)
    assert code == 2
    assert "size of the risk set" in err
