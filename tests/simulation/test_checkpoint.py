import json
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest

from jaxncc import DataError, simulate
from jaxncc.simulation import workers
from tests.simulation.toys import TOY, assert_same, gap, start_python, toy, undisturbed

VERSION_1 = Path(__file__).parent / "data" / "checkpoint-v1.npz"
SLOW_RUN = """
import time
from jaxncc.simulation import workers
from tests.simulation.toys import toy

run_task = workers.run_task
workers.run_task = lambda *arguments: time.sleep(0.3) or run_task(*arguments)
toy(checkpoint={path!r}, workers=2)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def tasks(monkeypatch):
    """The tasks that get run."""
    seen, run_task = [], workers.run_task
    monkeypatch.setattr(
        workers, "run_task", lambda job, task, device: seen.append(task) or run_task(job, task, device)
    )
    return seen


def finished(path):
    with np.load(path) as archive:
        return int(np.sum(~np.isnan(archive["records"][..., 0])))


def rewrite(path, **changes):
    with np.load(path) as archive:
        header, records = json.loads(str(archive["header"])), archive["records"]
    np.savez(path, header=json.dumps(header | changes), records=records)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_run_resumes_to_the_same_result(path, tasks):
    expected = undisturbed()
    with start_python(SLOW_RUN.format(path=str(path))) as process:
        while process.poll() is None and not (path.exists() and finished(path) > 24):
            time.sleep(0.05)
        process.send_signal(signal.SIGKILL)
    assert process.returncode == -signal.SIGKILL
    kept = finished(path)
    assert 24 < kept < 800
    tasks.clear()
    assert_same(toy(checkpoint=path), expected)
    assert len(tasks) <= (800 - kept) // 8 + 2  # two stored chunks are run again, as a check
    assert finished(path) == 800


def test_an_interrupted_run_saves_all_that_it_finished(path, monkeypatch):
    run_task = workers.run_task

    def interrupted(job, task, device):
        if task.start >= 80:
            raise KeyboardInterrupt
        return run_task(job, task, device)

    monkeypatch.setattr(workers, "run_task", interrupted)
    with pytest.raises(KeyboardInterrupt):
        toy(checkpoint=path, workers=1)
    assert finished(path) in (72, 80)


def test_more_replicates_extend_the_file_and_fewer_leave_it_whole(path):
    toy(checkpoint=path, replicates=21)
    assert_same(toy(checkpoint=path), undisturbed())
    assert_same(toy(checkpoint=path, replicates=10), toy(replicates=10))
    assert finished(path) == 800


def test_the_version_1_file_is_resumed(path, tasks):
    """It holds 50 replicates of this call. Its draws are pinned too: a seed keeps its meaning."""
    shutil.copy(VERSION_1, path)
    settings = {"beta": [0, 2], "controls": [1, 2, 3], "bandwidth": 0.05, "detrend": False, "capacity": 160}
    result = simulate("paper-fixed", replicates=80, seed=7, checkpoint=path, **settings)
    assert sorted(task.start for task in tasks) == [0, 0, 40, 40]
    with np.load(VERSION_1) as archive:
        np.testing.assert_allclose(result.estimates["chen", 3].beta[:, :50, 0], archive["records"][..., -2])
    assert finished(path) == 160


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 6}, "seed was 5 and is now 6"),
        ({"n": 31}, "n was 30 and is now 31"),
        ({"beta": [0, 2]}, r"beta was \[\[0.0\], \[1.0\]\] and is now \[\[0.0\], \[2.0\]\]"),
        ({"controls": 2}, r"controls was \[1\] and is now \[2\]"),
        ({"vary": {"baseline": [1]}}, "baseline was"),
        ({"precision": "float32"}, "precision was"),
        ({"estimators": "thomas"}, "estimators was"),
        ({"estimators": {"gap": lambda sets: gap(sets)[::-1]}}, "the estimator 'gap' is another function"),
        ({"scenario": TOY.replace(subject=lambda key: 1 - TOY.subject(key))}, "subject is another function"),
    ],
)
def test_other_settings_are_refused_by_name(path, change, message):
    toy(checkpoint=path, replicates=8)
    before = path.read_bytes()
    with pytest.raises(DataError, match=rf"run\.npz.*{message}"):
        toy(checkpoint=path, **change)
    assert path.read_bytes() == before


def test_under_other_software_functions_are_compared_by_their_results(path):
    toy(checkpoint=path, replicates=8)
    rewrite(path, software={"jax": "0.1"}, functions={})
    with pytest.raises(DataError, match="the estimator 'gap' gives other results"):
        toy(checkpoint=path, estimators={"gap": lambda sets: (1.0, 1.0)})
    assert_same(toy(checkpoint=path), undisturbed())


def test_a_file_that_is_not_a_checkpoint_is_left_alone(path):
    toy(checkpoint=path, replicates=8)
    whole = path.read_bytes()
    rewrite(path, version=2)
    with pytest.raises(DataError, match="Upgrade jaxncc"):
        toy(checkpoint=path)
    np.savez(path, header=np.array([{"needs": "pickle"}], object))
    for content in (path.read_bytes(), whole[:-40], b"set,case\n", b""):
        path.write_bytes(content)
        with pytest.raises(DataError, match="not a jaxncc checkpoint"):
            toy(checkpoint=path)
        assert path.read_bytes() == content
