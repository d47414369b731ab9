import json
from pathlib import Path

import pandas as pd
import pytest

import jaxncc
from jaxncc.cli import main

STUDY = "--hazard-ratio 2 --event-rate 0.02 --prevalence 0.2"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line):
        monkeypatch.setattr("sys.argv", ["jaxncc", "power", *line.split()])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


def test_it_prints_writes_and_draws_what_python_gives(run):
    flags = "--n 5000,8e3 --n 20000 --controls 1,2,3,4,8 --target 0.9 --alpha 0.01"
    code, out, error = run(f"{STUDY} {flags} --out power.csv --plot power.svg")
    given = {"n": [5000, 8000, 20000], "controls": [1, 2, 3, 4, 8], "target": 0.9, "alpha": 0.01}
    result = jaxncc.power(hazard_ratio=2, event_rate=0.02, prevalence=0.2, **given)
    assert (code, out, error) == (0, f"{result.summary()}\n", "")
    pd.testing.assert_frame_equal(pd.read_csv("power.csv"), result.to_frame())
    assert "<svg" in Path("power.svg").read_text()


def test_json_is_strict_and_its_notes_are_warnings(run):
    code, out, error = run("--hazard-ratio 1 --event-rate 1e-8 --sd 2 --n 10 --json")
    assert error.startswith("warning: Some designs expect fewer than 50 cases")
    found = json.loads(out, parse_constant=pytest.fail)
    assert (code, found["sd"], found["prevalence"], found["smallest_cohorts"]) == (0, 2, None, [])
    assert [row["power"] for row in found["designs"]] == pytest.approx([0.05] * 11)
    assert found["designs"][0]["upper"] is None


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--n 10,000", "commas only between them"),
        ("--n 12,500", "commas only between them"),
        ("--n many", "--n takes whole numbers"),
        ("--n nan", "n must be a whole number"),
        ("--controls 1.5", "controls must be a whole number"),
        ("--sd 1", "not both"),
        ("--target 80", "such as 0.05 for 5%"),
        ("--plot power.txt", ".png"),
        ("--plot absent/power.png", "absent"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, flags, message):
    code, out, error = run(f"{STUDY} {flags} --out power.csv")
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert message in error
    assert not list(Path().iterdir())
