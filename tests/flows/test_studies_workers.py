"""Studies on real worker processes and a real Dask cluster, with things going wrong."""

import os
import signal
import subprocess
import sys
import threading
import time

import attrs
import pytest

from ofdmfas import InputError, flows
from ofdmfas.flows.studies import Study, load_study, sweep
from ofdmfas.flows.studies.pools import Pool
from ofdmfas.optimize import SCHEMES

distributed = pytest.importorskip("distributed")
psutil = pytest.importorskip("psutil")

TOML = """
trials = 150
precision = 0.1
schemes = ["fpa"]
scenario = {ofdm.subcarriers = 16, channel.users = 3}
grid = {snr_db = [0, 10]}
"""
TABLES = ("results.csv", "summary.csv", "differences.csv")
pytestmark = pytest.mark.usefixtures("no_overview")


@pytest.fixture
def study(tmp_path):
    (tmp_path / "study.toml").write_text(TOML)
    return load_study(tmp_path / "study.toml")


def tables(folder):
    return [(folder / name).read_bytes() for name in TABLES]


def unbroken(study, tmp_path):
    """Tests share the folder, and a finished sweep computes nothing."""
    sweep(study, out=(out := tmp_path.parent / f"unbroken-{study.precision}"), jobs=1)
    return tables(out)


def until(condition):
    deadline = time.monotonic() + 90
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def dying_once(study, marker):
    """The study, but the first worker to reach trial 7 is killed."""
    fatal = flows.problem(study.scenario.replace(trial=7)).paths.gain

    def scheme(problem, **options):
        if (problem.paths.gain == fatal).all() and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return SCHEMES["fpa"](problem, **options)

    return study.replace(schemes={"fpa": scheme})


@pytest.mark.slow
def test_two_jobs_match_one_even_when_a_worker_is_lost(study, tmp_path):
    result = sweep(dying_once(study, tmp_path / "died"), out=tmp_path / "out", jobs=2)
    assert (tmp_path / "died").exists()
    assert tables(tmp_path / "out") == unbroken(study, tmp_path)
    assert 20 < result.summary[0]["trials"] < 150  # it stopped early


@pytest.mark.slow
def test_dask_matches_one_job_even_when_a_worker_is_lost(study, tmp_path):
    options = {"host": "127.0.0.1", "scheduler_port": 0, "threads_per_worker": 1}
    # Even without a dashboard the scheduler serves HTTP; keep that on a free loopback port.
    quiet = {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=2, **options, **quiet) as cluster:
        dying = dying_once(study, tmp_path / "died")
        sweep(dying, out=tmp_path / "out", dask=cluster.scheduler_address)
        until(lambda: not cluster.scheduler.tasks)
    assert (tmp_path / "died").exists()
    assert tables(tmp_path / "out") == unbroken(study, tmp_path)


def test_only_the_trial_that_keeps_killing_workers_fails(study, tmp_path, monkeypatch):
    @attrs.define
    class Fragile:
        """Loses everything in flight beside trial 7, as a broken process pool does."""

        window = 4
        flying: list = attrs.Factory(list)
        lost: set = attrs.Factory(set)

        def submit(self, batch):
            self.flying.append((future := Pool().submit(batch), batch))
            if any(trial == 7 for _, flying in self.flying for _, trial in flying):
                self.lost |= {other for other, _ in self.flying}
            return future

        def collect(self, future):
            self.flying = [pair for pair in self.flying if pair[0] is not future]
            return None if future in self.lost else future.result()

        def close(self):
            pass

    monkeypatch.setattr("ofdmfas.flows.studies.pools.Pool", Fragile)
    result = sweep(study, out=tmp_path / "out", jobs=1, trials=12)
    assert [(f["trial"], "worker died" in f["error"]) for f in result.failures] == [(7, True)] * 2


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill-9"])
def test_an_interrupted_sweep_leaves_no_workers_and_resumes(study, tmp_path, stop):
    out, study = tmp_path / "out", study.replace(precision=None)
    journal = out / "journal.jsonl"
    command = [sys.executable, "-m", "ofdmfas", "sweep", tmp_path / "study.toml", "--out", out]
    command += ["--jobs", "2", "--trials", "1000000", "--precision", "1e-6"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as driver:
        try:
            until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 20)
            with pytest.raises(InputError, match="another sweep is running"):
                sweep(study, out=out)
            children = psutil.Process(driver.pid).children()
            (os.killpg if stop == signal.SIGINT else os.kill)(driver.pid, stop)
            errors = driver.communicate(timeout=60)[1]
        finally:
            driver.kill()
    assert len(children) >= 2
    until(lambda: not any(map(alive, children)))
    if stop == signal.SIGINT:
        assert (driver.returncode, "run again to resume" in errors) == (130, True)
        assert "Traceback" not in errors
    assert sweep(study, out=out, jobs=1).computed < 300
    assert tables(out) == unbroken(study, tmp_path)


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_a_script_needs_no_main_guard_and_may_use_a_lambda(tmp_path):
    (tmp_path / "script.py").write_text(
        "from ofdmfas.flows.studies import Study, sweep\n"
        "from ofdmfas.optimize import SCHEMES\n"
        "schemes = ['fpa', lambda problem, **options: SCHEMES['fpa'](problem, **options)]\n"
        "result = sweep(Study(schemes=schemes, trials=3), out='out', jobs=2)\n"
        "print(result.computed, result.differences[0]['difference'])\n"
    )
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True)
    assert (done.stdout.split(), done.stderr) == ([b"6", b"0.0"], b"")


def test_a_scheme_that_cannot_travel_is_refused_with_the_mend(tmp_path):
    lock = threading.Lock()
    study = Study(schemes=lambda problem, **_: lock and SCHEMES["fpa"](problem), trials=2)
    with pytest.raises(InputError, match="use jobs=1"):
        sweep(study, out=tmp_path, jobs=2)
    assert not sweep(study, out=tmp_path, jobs=1).failures
