import dataclasses
import json
import subprocess
import sys

import pytest

from jaxq._cli import _exact_search, _tune, main
from jaxq._cli._costs import Candidate

PRICES = ["--arrival-rate", "120/h", "--server-cost", "30/h", "--wait-cost", "60/h"]


@pytest.fixture
def log(tmp_path):
    """One unserved call, and times of mean 180 s that two phases fit."""
    path = tmp_path / "calls.csv"
    times = [60] * 10 + [150] * 9 + [1650]
    path.write_text("id,talk\n1,0\n" + "".join(f"2,{time}\n" for time in times * 10))
    return path


@pytest.fixture
def run(log, capsys, monkeypatch):
    monkeypatch.setattr(_tune, "_MOST_PHASES", 2)  # every size is another program to compile

    def run(*options, file=log):
        status = main(["tune", str(file), "--service-column", "talk", *PRICES, *map(str, options)])
        return status, *capsys.readouterr()

    return run


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json_is_in_seconds_and_hours(run):
    status, out, err = run("--rejection-cost", 5, "--json")
    plan = strict_json(out)
    assert (status, err, plan["converged"]) == (0, "", True)
    assert plan["method"] == {"name": "Exact", "exact": True}
    assert (plan["fit"]["mean_seconds"], plan["load_erlangs"]) == pytest.approx((180, 6))
    assert plan["cost_per_hour"] == pytest.approx(
        30 * plan["servers"]
        + 120 * (60 * plan["mean_wait_seconds"] / 3600 + 5 * plan["rejection_probability"])
    )
    assert plan["mean_wait_seconds"] == pytest.approx(
        (1 - plan["rejection_probability"]) * plan["mean_wait_served_seconds"]
        + plan["rejection_probability"] * plan["threshold_seconds"]
    )
    assert [other["servers"] - plan["servers"] for other in plan["neighbours"]] == [-1, 1]
    assert all(other["cost_per_hour"] > plan["cost_per_hour"] for other in plan["neighbours"])
    assert plan["log"]["skipped"] == [{"reason": "zero (not served)", "count": 1, "lines": [2]}]


def test_fewer_phases_are_fitted_where_that_keeps_the_solver_exact():
    assert [_tune._most_phases(load) for load in (0.5, 5.8, 100, 1000)] == [4, 3, 2, 4]


def test_a_queue_too_large_for_the_exact_solver_says_so(run):
    plan = strict_json(run("--rejection-cost", 5, "--arrival-rate", "20000/h", "--json")[1])
    assert plan["servers"] > 1000 and plan["method"] == {"name": "ApproximationII", "exact": False}


def test_no_threshold_is_null_in_json_and_words_in_text(run):
    assert strict_json(run("--rejection-cost", 1e5, "--json")[1])["threshold_seconds"] is None
    assert "never turn anyone away" in run("--rejection-cost", 1e5)[1]


def test_cheap_refusals_are_pointed_out(run):
    out = run("--rejection-cost", 0)[1]
    assert out.startswith("Plan: 1 server; turn away at once")
    assert "Turning everyone away" in out


def test_the_plot_is_written(run, tmp_path):
    status, out, _ = run("--rejection-cost", 5, "--plot", tmp_path / "cost.png")
    assert status == 0 and "1 zero (not served): line 2" in out
    assert (tmp_path / "cost.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("change", "message"), [({"converged": False}, "did not converge"), ({"measures": None}, "found no plan")]
)
def test_a_failed_search_says_so(run, monkeypatch, change, message):
    def failing(problem, guess):
        servers = guess.servers
        return dataclasses.replace(Candidate(servers, 1.0, guess.measures, True), **change)

    monkeypatch.setattr(_exact_search, "_best_threshold", failing)
    status, out, _ = run("--rejection-cost", 5)
    assert status == 1 and message in out
    assert strict_json(run("--rejection-cost", 5, "--json")[1])["converged"] is False


def assert_refused(result, message):
    status, out, err = result
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--service-column", "length"], "the columns are: id, talk"),
        (["--arrival-rate", "-120/h"], "negative"),
        (["--arrival-rate", "120"], "no unit"),
        (["--arrival-rate", "1e9/s"], "Erlangs"),
        (["--server-cost", "0/h"], "more than 0"),
        (["--rejection-cost", "1e300"], "check their units"),
        (["--max-rejection", "2"], "percent sign"),
        (["--encoding", "klingon"], "--encoding"),
        (["--plot", "cost.txt"], ".png"),
        (["--plot", "no/such/folder/cost.png"], "folder"),
        (["--servers", "3"], "--servers"),
    ],
)
def test_bad_options_get_one_line(run, options, message):
    assert_refused(run("--rejection-cost", 5, *options), message)


def test_missing_things_get_one_line(run, tmp_path, monkeypatch):
    assert_refused(run(), "--rejection-cost")
    assert_refused(run("--rejection-cost", 5, file=tmp_path / "absent.csv"), "absent.csv")
    assert_refused(run("--rejection-cost", 5, file=tmp_path), "cannot read")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert_refused(run("--rejection-cost", 5, "--plot", tmp_path / "cost.png"), "matplotlib")


def test_the_plot_never_replaces_the_log(run, log, tmp_path):
    (tmp_path / "link.png").hardlink_to(log)
    for target in (log, tmp_path / "link.png"):
        assert_refused(run("--rejection-cost", 5, "--plot", target), "the input itself")


def test_the_library_loads_none_of_the_commands_packages():
    code = "import sys, jaxq, jaxq.fit; print({'click', 'openpyxl', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
