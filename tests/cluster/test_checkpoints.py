"""A run that stops, started again with the same call, carries on."""

import json
import shutil
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import dask.config
import numpy as np
import pytest
from cluster_tools import assert_same, interrupt_at, write_store

import dask_sketchy as sk
from dask_sketchy.cli import main
from dask_sketchy.engine.archive import Packed, pack, unpack
from dask_sketchy.engine.missing import Holes, Presence
from dask_sketchy.engine.patches import cut_all
from dask_sketchy.engine.run import Run
from dask_sketchy.results import store as result_store
from dask_sketchy.solvers.auto.summary import Summary

SAMPLE = Path(__file__).parents[1] / "samples" / "checkpoint-v1"
SOLVERS = {
    "svd": sk.svd,
    "centred": partial(sk.svd, center=True, scale=True),
    "sampled": partial(sk.svd, read=0.6),
    "three passes": partial(sk.svd, read=3),
    "sketchy": sk.sketchy_svd,
    "sketchy-core": partial(sk.sketchy_core_svd, p=0.3),
}


def interrupted(solve, *args, at=0.8, **options):
    with pytest.raises(KeyboardInterrupt):
        solve(*args, progress=interrupt_at(at), **options)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", SOLVERS)
def test_every_solver_carries_on(store, tmp_path, name):
    solve, checkpoint, seen = SOLVERS[name], tmp_path / "made" / "for it", []
    whole, stop = solve(store, 4, seed=1), interrupt_at(0.8)
    with pytest.raises(KeyboardInterrupt):
        solve(store, 4, seed=1, checkpoint=checkpoint, progress=lambda done, _: stop(done, whole.reads.chunks))
    resumed = solve(store, 4, checkpoint=checkpoint, progress=lambda *counts: seen.append(counts))
    assert_same(resumed, whole)
    assert resumed.reads.chunks < whole.reads.chunks / 2
    assert resumed.reads.map.sum() == resumed.reads.chunks
    assert resumed.reads.bytes == resumed.reads.chunks * 250 * 150 * 8
    assert seen[-1][0] == whole.reads.chunks
    assert list(tmp_path.iterdir()) == []


def test_a_run_moves_from_a_cluster_to_threads_and_back(client, store, tmp_path):
    interrupted(sk.svd, store, 4, checkpoint=tmp_path, at=0.4)
    with dask.config.set({"scheduler": "threads", "sketchy.memory": "500MB"}):
        interrupted(sk.svd, store, 4, checkpoint=tmp_path)
    resumed = sk.svd(store, 4, checkpoint=tmp_path)
    assert resumed.reads.chunks < 64
    assert_same(resumed, sk.svd(store, 4, seed=resumed.seed))


def test_missing_lines_are_remembered(values, tmp_path):
    masked = values.copy()
    masked[100], masked[:, 7] = np.nan, np.nan
    path = write_store(tmp_path / "masked.zarr", masked)
    interrupted(sk.sketchy_svd, path, 4, seed=1, checkpoint=tmp_path)
    assert_same(sk.sketchy_svd(path, 4, checkpoint=tmp_path), sk.sketchy_svd(path, 4, seed=1))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rank": 5}, "rank=4, not 5"),
        ({"seed": 2}, "seed=1, not 2"),
        ({"dtype": "float32"}, "dtype='float64', not 'float32'"),
        ({"memory": "1GB"}, "memory=None, not 1000000000"),
    ],
)
def test_other_settings_are_refused_and_nothing_is_lost(store, tmp_path, change, message):
    call = {"rank": 4, "seed": 1, "checkpoint": tmp_path}
    interrupted(sk.sketchy_svd, store, **call)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        sk.sketchy_svd(store, **call | change)
    assert contents(tmp_path) == before


def test_another_method_view_task_size_or_format_is_refused(store, tmp_path):
    solve = partial(sk.sketchy_svd, rank=4, checkpoint=tmp_path)
    interrupted(solve, store)
    with pytest.raises(ValueError, match="method='sketchy', not 'sketchy-core'"):
        sk.sketchy_core_svd(store, 4, checkpoint=tmp_path)
    with pytest.raises(ValueError, match=r"rows=\[0\], not \[1\]"):
        solve(sk.open_matrix(store, rows=1))
    with dask.config.set({"sketchy.task-size": "1MB"}), pytest.raises(ValueError, match="task-size"):
        solve(store)
    (tmp_path / "sketchy-checkpoint/run.json").write_text('{"format_version": 2}')
    with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
        solve(store)


def test_changed_data_is_refused(store, tmp_path):
    path = shutil.copytree(store, tmp_path / "a.zarr")
    interrupted(sk.sketchy_svd, path, 4, checkpoint=tmp_path)
    shutil.copyfile(path / "c/0/0", path / "c/9/1")
    with pytest.raises(ValueError, match="the data has changed"):
        sk.sketchy_svd(path, 4, checkpoint=tmp_path)


def test_unusable_sources_and_folders_are_refused(store, values, tmp_path):
    with pytest.raises(ValueError, match="no stable identity"):
        sk.sketchy_svd(values, 4, checkpoint=tmp_path / "new")
    with pytest.raises(ValueError, match="not a URL"):
        sk.sketchy_svd(store, 4, checkpoint="s3://bucket/key")
    with pytest.raises(TypeError, match="not a path"):
        sk.sketchy_svd(store, 4, checkpoint=True)
    sk.sketch(store, 4, checkpoint=tmp_path / "new")
    assert list(tmp_path.iterdir()) == []
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="Cannot write the checkpoint"):
        sk.sketchy_svd(store, 4, checkpoint=tmp_path / "file")


def flip_a_bit(content):
    return content[: len(content) // 2] + bytes([content[len(content) // 2] ^ 1]) + content[len(content) // 2 + 1 :]


@pytest.mark.parametrize("damage", [flip_a_bit, lambda content: content[:-30], lambda content: b""])
def test_a_torn_task_is_recomputed(store, tmp_path, damage):
    interrupted(sk.sketchy_svd, store, 4, seed=1, checkpoint=tmp_path)
    torn, *intact = tmp_path.rglob("*.task")
    torn.write_bytes(damage(torn.read_bytes()))
    resumed = sk.sketchy_svd(store, 4, checkpoint=tmp_path)
    assert resumed.reads.chunks == 128 - 8 * len(intact)
    assert_same(resumed, sk.sketchy_svd(store, 4, seed=1))


@pytest.mark.parametrize("name", ["run.json", "0.fold"])
def test_a_torn_record_starts_afresh(store, tmp_path, name):
    interrupted(sk.sketchy_svd, store, 4, checkpoint=tmp_path)
    (path := tmp_path / "sketchy-checkpoint" / name).write_bytes(path.read_bytes()[:100])
    resumed = sk.sketchy_svd(store, 4, checkpoint=tmp_path)
    assert resumed.reads.chunks == 128
    assert_same(resumed, sk.sketchy_svd(store, 4, seed=resumed.seed))


def test_a_finished_run_removes_only_what_it_wrote(store, tmp_path):
    interrupted(sk.sketchy_svd, store, 4, checkpoint=tmp_path)
    theirs = {tmp_path / "run.json": b"1", tmp_path / "sketchy-checkpoint/0-notes.task": b"2"}
    for path, content in theirs.items():
        path.write_bytes(content)
    sk.sketchy_svd(store, 4, checkpoint=tmp_path)
    assert contents(tmp_path) == theirs


def test_two_runs_cannot_share_a_checkpoint(store, tmp_path):
    def second_run(done, total):
        if done == total:
            with pytest.raises(ValueError, match="Another run is using"):
                sk.sketchy_svd(store, 4, checkpoint=tmp_path)
            refused.append(True)

    refused = []
    sk.sketchy_svd(store, 4, checkpoint=tmp_path, progress=second_run)
    assert refused


def test_the_command_keeps_the_checkpoint_until_the_result_is_saved(store, tmp_path, monkeypatch, capsys):
    def fail(*args):
        raise OSError("the disk went away")

    words = ["svd", str(store), "--rank=4", f"--out={tmp_path / 'r.zarr'}", f"--checkpoint={tmp_path}", "--json"]
    with monkeypatch.context() as patch:
        patch.setattr(result_store.ResultDraft, "save", fail)
        assert main(words) == 1
    assert main(words) == 0
    assert json.loads(capsys.readouterr().out)["reads"]["chunks"] == 0
    assert [path.name for path in tmp_path.iterdir()] == ["r.zarr"]


@dataclass(frozen=True)
class Projection:
    """Sums A v over the rows."""

    v: np.ndarray

    def start(self):
        return 0.0

    def add(self, state, tile):
        return state + float((tile.data @ self.v[tile.col_indices]).sum())

    def merge(self, states):
        return sum(states)


@pytest.mark.parametrize(("factor", "reused"), [(1 + 1e-15, True), (-1, False), (1 + 1e-9, False)])
def test_saved_tasks_serve_only_the_fold_that_made_them(store, values, tmp_path, factor, reused):
    matrix, v = sk.open_matrix(store), np.linspace(1, 2, 300)

    def project(v, progress=None):
        with Run(matrix, {"method": "projection"}, progress=progress, checkpoint=tmp_path) as run:
            return run.sweep("project", Projection(v), cut_all(matrix, (1, 2))).state, run.reads().chunks

    interrupted(project, v)
    total, chunks = project(factor * v)
    assert total == pytest.approx(factor * (values @ v).sum(), rel=1e-11)
    assert (chunks < 64) if reused else (chunks == 128)


def test_states_come_back_as_they_were(tmp_path):
    state = {
        (range(0, 8, 2), (1, 5)): Holes(np.array([True]), np.array([], bool), 3, (0, 1)),
        "presence": Presence(np.asfortranarray(np.eye(2, 3, dtype="c8")), np.array(7, ">i2")),
        None: [float("inf"), 1j, np.float32(0.1), np.True_, True, 2**70, "é", np.dtype("f4"), ()],
    }
    pack(state).write(tmp_path / "state")
    assert repr(unpack(Packed.read(tmp_path / "state"))) == repr(state)


@pytest.mark.parametrize(
    "tree",
    [
        ["record", "pstats", "FunctionProfile", {}],
        ["record", "dask_sketchy.engine.run", "Run", {}],
        ["record", "dask_sketchy.engine.missing", "Holes", {"renamed": 1}],
        ["name", "os", "getcwd"],
    ],
)
def test_only_this_releases_records_are_built(tree):
    with pytest.raises(ValueError, match="is not"):
        unpack(Packed(tree, []))


def test_a_saved_state_may_lack_a_field_that_has_a_default():
    packed = pack(Summary(np.eye(2), [], rows=2, s=np.ones(2)))
    del packed.tree[-1]["s"]
    assert repr(unpack(packed)) == repr(Summary(np.eye(2), [], rows=2))


def sample_call(folder, monkeypatch, **options):
    """The call that left the sample. A file's identity includes the time of writing, so it is pinned."""
    matrix = sk.open_matrix(write_store(folder / "a.zarr", np.sin(np.arange(2400.0).reshape(120, 20) ** 2), (30, 20)))
    monkeypatch.setattr(matrix.source, "identity", lambda: "sample")
    with dask.config.set({"sketchy.task-size": 4800, "sketchy.memory": 200_000, "scheduler": "sync"}):
        return sk.sketchy_svd(matrix, 1, **options)


def test_a_checkpoint_of_format_1_still_resumes(tmp_path, monkeypatch):
    resumed = sample_call(tmp_path / "1", monkeypatch, checkpoint=shutil.copytree(SAMPLE, tmp_path / "checkpoint"))
    assert resumed.seed == 5
    assert resumed.reads.chunks == 2  # the sample has finished the other two
    assert_same(resumed, sample_call(tmp_path / "2", monkeypatch, seed=5))
