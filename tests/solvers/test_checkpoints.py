"""Saving a run and going on from it."""

import collections
import json
import shutil
import struct
import zlib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from checkpoint_cases import (
    CASES,
    SAMPLED,
    STATUSES,
    bearing,
    in_a_ball,
    lasso,
    linear,
    outcome,
    quadratic,
    rosenbrock,
    waves,
)
from support import ROOT, run_function

import opdsl as od
from opdsl import problems, solvers

FILE = "state.checkpoint"
SAMPLES = ROOT / "tests" / "data" / "checkpoints-v1"


def in_stints(case, folder, stops, **options):
    for stop in stops:
        result = case(checkpoint=folder, max_iter=stop, **options)
        assert result.iterations == stop, result.message
    return case(checkpoint=folder, **options)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("most", [4, pytest.param(1000, marks=pytest.mark.long)])
def test_a_resumed_run_has_the_bits_of_an_uninterrupted_one(tmp_path, name, most):
    whole = CASES[name]()
    assert whole.status == STATUSES.get(name, "optimal")
    stops = range(0, whole.iterations, -(-whole.iterations // most))
    assert outcome(in_stints(CASES[name], tmp_path, stops)) == outcome(whole)


def test_a_point_of_a_side_problem_comes_back_as_one(tmp_path):
    def restoration_has_ended(state):
        restoration = getattr(getattr(state, "path", None), "restoration", None)
        return restoration is not None and restoration.last is not None

    case = CASES["locally-infeasible"]
    assert case(checkpoint=tmp_path, callback=restoration_has_ended).status == "stopped"
    assert outcome(case(checkpoint=tmp_path)) == outcome(case())


def go_on(folder, share, names, reproducible):
    """Up to this share of the iterations that one rank took."""
    for name in names:
        known = json.loads(Path(folder, f"{name}.json").read_text())
        limit = None if share == 1 else int(share * known["outcome"]["iterations"])
        result = CASES[name](
            checkpoint=f"{folder}/{name}", max_iter=limit, reproducible=reproducible
        )
        assert result.history[0].seconds == known.get("began", result.history[0].seconds), name
        if share < 1:
            assert (result.status, result.iterations) == ("iteration_limit", limit), name
        elif reproducible:
            assert outcome(result) == known["outcome"], name
        else:
            assert result.status == known["outcome"]["status"], name
            assert result.iterations <= 2 * known["outcome"]["iterations"], name
            if result.status == "optimal":
                assert result.objective == pytest.approx(known["objective"], rel=2e-2), name


def check_across_ranks(folder, names, reproducible):
    for name in names:
        whole = CASES[name](reproducible=reproducible)
        first = CASES[name](
            checkpoint=folder / name, max_iter=whole.iterations // 4, reproducible=reproducible
        )
        known = {"outcome": outcome(whole), "objective": whole.objective}
        (folder / f"{name}.json").write_text(
            json.dumps(known | {"began": first.history[0].seconds})
        )
    for ranks, share in (3, 0.6), (2, 1):
        run_function(go_on, str(folder), share, names, reproducible, ranks=ranks)


def test_a_run_goes_on_with_other_ranks_to_the_same_bits(tmp_path):
    check_across_ranks(tmp_path, ["gradient-search", "gpcg", "interior-point"], True)


def test_a_tree_goes_on_with_other_ranks(tmp_path):
    check_across_ranks(tmp_path, ["tree"], False)


@pytest.mark.long
@pytest.mark.parametrize("reproducible", [False, True])
@pytest.mark.parametrize("first", range(3))
def test_every_method_goes_on_with_other_ranks(tmp_path, first, reproducible):
    check_across_ranks(tmp_path, list(CASES)[first::3], reproducible)


@pytest.mark.parametrize("name", CASES)
def test_checkpoints_of_format_1_open(tmp_path, name):
    shutil.copytree(SAMPLES / name, tmp_path, dirs_exist_ok=True)
    stored = content_of(tmp_path / FILE)["content"]["history"]
    assert len(stored) > 1
    result = SAMPLED[name](checkpoint=tmp_path)
    assert result.status == STATUSES.get(name, "optimal")
    assert [list(record) for record in result.history[: len(stored)]] == stored


def test_the_loose_fields_of_opal_in_format_1_become_its_record(tmp_path):
    shutil.copytree(SAMPLES / "opal-tree", tmp_path, dirs_exist_ok=True)
    old = content_of(tmp_path / FILE)["content"]["state"]["method"]["dict"]
    factors = []

    def first_step(subproblems, now):
        factors.append((now.penalty.rho, now.shift, now.inner_tol, now.residual, now.lowest))
        raise solvers.Halt("stalled", "seen")

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("opdsl.solvers.opal.subproblem.Subproblems.lagrangian", first_step)
        CASES["opal-tree"](checkpoint=tmp_path)
    assert factors == [tuple(old[n] for n in ("rho", "shift", "inner_tol", "residual", "lowest"))]


def test_a_finished_run_is_not_repeated_but_may_be_refined(tmp_path):
    first, seen = lasso(method="spg", tol=1e-3, checkpoint=tmp_path), []
    before = (tmp_path / FILE).read_bytes()
    again = lasso(method="spg", tol=1e-3, checkpoint=tmp_path, callback=seen.append)
    assert (outcome(again), seen) == (outcome(first), [])
    assert again.counts["products"] <= first.counts["products"] + 2
    assert (tmp_path / FILE).read_bytes() == before
    assert outcome(lasso(method="spg", checkpoint=tmp_path)) == outcome(lasso(method="spg"))


def test_it_saves_after_the_first_iteration_and_at_the_interval(tmp_path):
    def saved_at(folder, **options):
        seen = []

        def look(state):
            if state.iteration > 1:
                seen.append(len(content_of(folder / FILE)["content"]["history"]) - 1)

        lasso(method="spg", max_iter=5, checkpoint=folder, callback=look, **options)
        return seen

    assert saved_at(tmp_path / "a" / "b") == [1, 1, 1, 1]
    assert saved_at(tmp_path / "c", checkpoint_interval=0) == [1, 2, 3, 4]
    assert [path.name for path in (tmp_path / "c").iterdir()] == [FILE]


def test_max_time_counts_anew_in_each_run(tmp_path):
    assert lasso(method="spg", max_time=0, checkpoint=tmp_path).status == "time_limit"
    lasso(method="spg", max_iter=3, checkpoint=tmp_path)
    rewrite(tmp_path / FILE, lambda text: text["content"]["history"][-1].__setitem__(3, 1e6))
    result = lasso(method="spg", max_time=1e5, checkpoint=tmp_path)
    assert result.status == "optimal" and result.history[-1].seconds > 1e6


def test_a_path_goes_on_from_its_step(tmp_path):
    problem, seen = problems.Lasso(waves(12, 20), waves(12), nu_ratio=0.1), []
    whole = problem.path(4, method="spg")
    problem.path([nu for nu, _ in whole[:3]], method="spg", checkpoint=tmp_path)
    again = problem.path(4, method="spg", checkpoint=tmp_path, callback=seen.append)
    assert [outcome(r) for _, r in again] == [outcome(r) for _, r in whole]
    assert len(seen) == whole[-1][1].iterations


def test_another_start_does_not_make_another_problem(tmp_path):
    whole = rosenbrock(method="spg")
    rosenbrock(method="spg", max_iter=3, checkpoint=tmp_path)
    assert outcome(rosenbrock(method="spg", x0=0.3, checkpoint=tmp_path)) == outcome(whole)


def _nudged(array):
    array.flat[5] += 1e-6
    return array


@pytest.mark.parametrize(
    ("case", "change", "cause"),
    [
        (CASES["spg"], {"nu_ratio": 0.1001}, "differ in their objective"),
        (CASES["spg"], {"A": _nudged(waves(12, 20))}, "differ in their"),
        (CASES["spg"], {"A": waves(12, 21)}, "number of variables is 40, and here it is 42"),
        (CASES["spg"], {"method": "proximal-bb"}, "method is spg, and here it is proximal-bb"),
        (CASES["spg"], {"memory": 3}, "memory is the default, and here it is 3"),
        (CASES["spg"], {"reproducible": True}, "reproducible"),
        (CASES["working-set"], {"nu_ratio": 0.2}, "objective"),
        (CASES["asa"], {"steepness": 11, "x0": 1.0}, "objective"),
        (CASES["asa"], {"upper": 1e9}, "upper bounds"),
        (in_a_ball, {"square": 3.0}, "rows' upper bounds"),
        (linear, {"c": _nudged(waves(9))}, "gradient"),
        (linear, {"level": 1.1}, "bounds|constraints"),
        (bearing, {"side": 9}, "number of variables"),
    ],
)
def test_the_checkpoint_of_another_problem_is_refused_and_kept(tmp_path, case, change, cause):
    case(max_iter=1, checkpoint=tmp_path)
    before = (tmp_path / FILE).read_bytes()
    with pytest.raises(od.Error, match=f"{FILE} is of another problem.*({cause})"):
        case(checkpoint=tmp_path, **change)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def content_of(path):
    raw = path.read_bytes()
    return json.loads(raw[32 + struct.unpack_from("<Q", raw, 16)[0] :])


def rewrite(path, change):
    """With a valid checksum."""
    raw, text = path.read_bytes(), content_of(path)
    change(text)
    size, encoded = struct.unpack_from("<Q", raw, 16)[0], json.dumps(text).encode()
    header = raw[:12] + struct.pack("<IQQ", zlib.crc32(encoded), size, len(encoded))
    path.write_bytes(header + raw[32 : 32 + size] + encoded)


def test_damage_anywhere_is_refused_and_kept(tmp_path):
    CASES["spg"](max_iter=3, checkpoint=tmp_path)
    path = tmp_path / FILE
    good = path.read_bytes()
    places = [*range(32), *range(32, len(good), 61)]
    flipped = [good[:k] + bytes([good[k] ^ 1 << k % 8]) + good[k + 1 :] for k in places]
    swapped = good[:32] + good[40:48] + good[32:40] + good[48:]
    for bad in b"", good[:20], good[:-1], good + b"\n", swapped, *flipped:
        path.write_bytes(bad)
        with pytest.raises(od.Error, match=f"{FILE} .*damaged"):
            CASES["spg"](checkpoint=tmp_path)
        assert path.read_bytes() == bad


def test_a_later_format_is_refused_by_its_version(tmp_path):
    quadratic(max_iter=1, checkpoint=tmp_path)
    raw = (tmp_path / FILE).read_bytes()
    (tmp_path / FILE).write_bytes(raw[:8] + struct.pack("<I", 2) + raw[12:])
    with pytest.raises(od.Error, match="format version 2"):
        quadratic(checkpoint=tmp_path)


def test_reading_builds_only_declared_records(tmp_path):
    quadratic(max_iter=1, checkpoint=tmp_path)
    planted = {"record": "builtins.print", "fields": {}}
    rewrite(
        tmp_path / FILE, lambda text: text["content"]["state"]["method"]["dict"].update(d=planted)
    )
    with pytest.raises(od.Error, match="damaged"):
        quadratic(checkpoint=tmp_path)


def test_a_state_that_cannot_be_saved_is_named_at_once(tmp_path):
    def method(problem, state):
        state.log = object()
        while True:
            yield state

    with pytest.raises(od.Error, match="cannot hold log"):
        quadratic(method=method, max_iter=2, checkpoint=tmp_path)


@pytest.mark.parametrize("bits", [np.random.PCG64, np.random.MT19937, np.random.Philox])
def test_a_generator_a_deque_and_complex_arrays_are_kept(tmp_path, bits):
    def method(problem, state):
        if state.iteration == 0:
            state.rng, state.last = np.random.Generator(bits(1)), collections.deque(maxlen=2)
            state.turn = np.ones((1, 2), np.complex64)
        while True:
            state.last.append(state.g)
            state.turn *= 0.6 + 0.8j
            state.x -= state.rng.uniform(0, 0.1) * abs(state.turn.real[0, 0]) * sum(state.last)
            yield state

    case = partial(quadratic, method=method, tol=1e-2)
    resumed, whole = in_stints(case, tmp_path, [1, 4]), case()
    assert outcome(resumed) == outcome(whole) and resumed.state.turn.dtype == np.complex64
    assert resumed.state.rng.random() == whole.state.rng.random()


def test_bad_arguments_are_refused(tmp_path):
    (tmp_path / "file").write_text("kept")
    for options, cause in [
        ({"checkpoint": True}, "path of a folder"),
        ({"checkpoint": ""}, "path of a folder"),
        ({"checkpoint": tmp_path / "file"}, "is a file"),
        ({"checkpoint": tmp_path / "file" / "below"}, "cannot write"),
        ({"checkpoint": tmp_path, "checkpoint_interval": -1}, "0 or more"),
        ({"checkpoint_interval": 5}, "needs a checkpoint"),
    ]:
        with pytest.raises(od.Error, match=cause):
            quadratic(**options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["kept"]


def test_float32_is_kept(tmp_path):
    def run(**options):
        x0 = waves(5).astype(np.float32)
        return solvers.minimize(lambda x: od.sum((x - 1) ** 4), x0, method="spg", **options)

    assert outcome(in_stints(run, tmp_path, [2, 4])) == outcome(run())
