"""Logs and fits never change, and a run's documents or its seed give them again."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from support import log_with, run, simulated, small_ring

from pbba_bluesky import Fault
from pbba_bluesky.estimation.assessment import assess
from pbba_bluesky.estimation.conclusion import conclude
from pbba_bluesky.estimation.fit import fit_pass, fit_steering, initial_fit
from pbba_bluesky.estimation.log import Exclusion
from pbba_bluesky.estimation.status import Cause, Status
from pbba_bluesky.plans import align
from pbba_bluesky.records.analysis import split_streams
from pbba_bluesky.records.log_streams import log_of

FAULTS = [Fault("nan", "BPM5", 20), Fault("rejecting", "QD8", 30), Fault("stuck", "VC2")]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return small_ring(tmp_path_factory.mktemp("ring"))


@pytest.fixture(scope="module")
def faulty_run(path):
    """The result of a run that excludes devices, its documents, and the plan's own last log."""
    session, logs = simulated(path, seed=3, faults=FAULTS), []
    session.RE.subscribe(lambda *_: logs.append(session.rig.run.log), "stop")
    result = run(session, align)
    return result, session.recorder.runs[result.uid], logs[0]


def contents_of_log(log):
    points = [vars(point) for point in log.points]
    return pickle.dumps((points, log.exclusions, vars(log.screening), log.good_channels))


def contents_of_fit(fit):
    sections = [
        (
            (part.values, part.covariance.factor, part.prior_variances, part.outliers),
            (part.priors.means, part.priors.variances, part.section.orbit.good),
            (part.noise.variances, part.noise.period, part.noise.white, part.noise.modes),
        )
        for part in (*fit.sections, *fit.after_last_pass)
    ]
    return contents_of_log(fit.log), pickle.dumps((fit.fitted, sections))


def test_log_does_not_change_when_it_is_added_to(faulty_run):
    whole = faulty_run[0].log
    first_invalid = next(n for n, point in enumerate(whole.points) if np.isnan(point.orbit).any())
    log = log_with(whole, whole.points[:first_invalid])
    before = contents_of_log(log)
    longer = log.with_point(whole.points[first_invalid])
    without_magnet = log.with_exclusions([Exclusion("magnet", "QF1", Cause.SUPPLY_FAULT, 1)])
    assert (len(longer.points), list(longer.bpm_faults)) == (first_invalid + 1, ["BPM5"])
    assert without_magnet.magnet_faults == {"QF1": Cause.SUPPLY_FAULT}
    assert contents_of_log(log) == before
    assert not (log.bpm_faults or log.magnet_faults)
    with pytest.raises(AttributeError):
        log.points = ()


def test_fit_does_not_change_when_it_is_refitted_or_assessed(faulty_run):
    whole = faulty_run[0].log
    fit = fit_pass(initial_fit(log_with(whole, whole.points[: whole.passes[1][-1] + 1])))
    before = contents_of_fit(fit)
    later = fit.with_log(whole)
    first, _, _, second = fit_pass(later), fit_steering(later), assess(fit), fit_pass(later)
    assert contents_of_fit(fit) == before
    assert not np.array_equal(first.values, fit.values)
    assert np.array_equal(first.values, second.values)
    with pytest.raises(AttributeError):
        fit.sections = ()


def test_documents_give_the_log_that_the_plan_had(faulty_run):
    _, documents, live = faulty_run
    stored = log_of(split_streams(documents)[1])
    assert {entry.device for entry in live.exclusions} >= {fault.device for fault in FAULTS}
    assert set(stored.exclusions) == set(live.exclusions)
    assert [point.label for point in stored.points] == [point.label for point in live.points]
    for name in ("orbit", "modulation", "kicks"):
        both = ([getattr(point, name) for point in log.points] for log in (stored, live))
        assert np.array_equal(*both, equal_nan=True), name


def test_simulated_run_follows_from_its_seed(path, threads_side_by_side):
    first, again = (run(simulated(path, seed=3, faults=FAULTS), align) for _ in range(2))
    assert again.table().drop(columns="uid").equals(first.table().drop(columns="uid"))
    assert np.array_equal(again.fit.values, first.fit.values)
    assert (again.beam_time, again.messages) == (first.beam_time, first.messages)
    assert again.log.exclusions == first.log.exclusions


def test_run_whose_bpms_all_fail_after_some_passes_can_be_analysed(faulty_run):
    whole = faulty_run[0].log
    end = len(whole.points) - 1
    early = log_with(whole, whole.points[:end])
    assert len(early.passes) >= 2

    # Their readings show it.
    invalid = replace(whole.points[end], orbit=np.full_like(whole.points[end].orbit, np.nan))
    assert {row.cause for row in conclude(early.with_point(invalid)).rows} == {Cause.BPM_INVALID}

    # Only a later fit shows it, and that fit is left without any BPM.
    fit = fit_pass(initial_fit(early))
    failed = (Exclusion("bpm", name, Cause.BPM_DISAGREES, end) for name in whole.machine.bpms)
    fit = fit_pass(fit.with_log(whole.with_exclusions(failed)))
    assert {verdict.cause for verdict in assess(fit).verdicts} == {
        Cause.BPM_DISAGREES,
        Cause.BPM_INVALID,
    }


def test_each_cause_has_one_of_a_few_statuses():
    assert len({cause.status for cause in Cause}) == len(Status) <= 8
    assert [cause for cause in Cause if cause.status is Status.OK] == [Cause.NONE]
    assert Cause.BPM_SWAPPED.status is Status.BPM_FAULT
