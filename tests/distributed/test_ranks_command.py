"""``sgdlib compare`` on several ranks, each of which keeps its own rows of the file."""

import contextlib
import io
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from rank_rig import LOOPBACK, launch, needs_ranks, table

import sgdlib_torch as sl
from sgdlib_torch.cli import main
from sgdlib_torch.runner.progress import Progress

pytestmark = needs_ranks


@pytest.fixture
def folder(tmp_path):
    """Of three ranks, the last gets one class only and no test row."""
    x, classes, _ = table()
    classes[2::3] = 1
    for name, rows in ("train.csv", slice(47)), ("test.csv", slice(47, 49)):
        np.savetxt(tmp_path / name, np.column_stack([x, classes])[rows], delimiter=",")
    return tmp_path


def alone(folder, solvers, **options):
    data = sl.data.load(folder / "train.csv", folder / "test.csv")
    problem = sl.SoftmaxRegression(data.x_train, data.y_train, data.x_test, data.y_test)
    return sl.compare(problem, solvers, **options)


COMMAND = "compare train.csv --test test.csv --problem softmax --timeout 60"


def test_torchrun_prints_and_saves_one_comparison_of_the_whole_file(folder):
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 --master-port {port} -m sgdlib_torch"
    flags = "--l2 0.1 --solvers GD SDCA --max-epoch 5 --out out"
    done = subprocess.run(
        [sys.executable, *f"{torchrun} {COMMAND} {flags}".split()],
        cwd=folder,
        env=os.environ | LOOPBACK,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    saved, expected = sl.load(folder / "out" / "results.json"), alone(folder, "GD", max_epoch=5)
    assert done.stdout == f"{saved}\n" and "cannot run distributed" in saved.failures["SDCA"]
    assert done.stderr.count("47 rows of 4 features, on 2 ranks") == 1
    for name in "cost", "optgap", "test_accuracy":
        np.testing.assert_allclose(saved["GD"].history[name], expected["GD"].history[name], 1e-9)


def command(rank, world, folder, flags):
    """The exit code, the output and the errors of a rank as torchrun would set it up."""
    os.chdir(folder)
    os.environ.update(MASTER_ADDR="127.0.0.1", WORLD_SIZE=str(world))
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank))
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        return main(f"{COMMAND} {flags}".split()), out.getvalue(), err.getvalue()


def watched(rank, world, folder):
    with mock.patch.object(sl, "compare", wraps=sl.compare) as compare:
        said = command(rank, world, folder, f"--solvers auto --out out-{rank}")
    return said, compare.call_args.args[0]._x.values.numpy()


def test_each_rank_keeps_only_its_rows_and_only_the_first_prints_and_writes(folder):
    said, kept = zip(*launch(watched, 3, folder, folder), strict=True)
    for rank in range(3):
        np.testing.assert_array_equal(kept[rank], table()[0][rank:47:3])
    assert said[0][0] == 0 and said[1] == said[2] == (0, "", "")
    assert [path.name for path in folder.glob("out-*")] == ["out-0"]
    found, expected = sl.load(folder / "out-0" / "results.json"), alone(folder, "auto")
    for name in "cost", "test_accuracy":
        assert found["auto"].history[name][-1] == pytest.approx(expected["auto"].history[name][-1])


def with_a_bad_copy(rank, world, folder):
    return command(rank, world, folder / "other-node" if rank == 1 else folder, "")


def test_bad_data_on_one_rank_ends_all_with_one_line(folder):
    (folder / "other-node").mkdir()
    for name in "train.csv", "test.csv":
        Path(folder, "other-node", name).write_text("1,2,3,4,0\n1,inf,3,4,1\n")
    (code, out, err), other = launch(with_a_bad_copy, 2, folder, folder)
    assert (code, out, err.count("\n")) == (1, "", 1) and other == (1, "", "")
    assert err.startswith("sgdlib: error: On rank 1: train.csv, line 2")


def stopped(rank, world, folder, out, number=None):
    """In Adam's third epoch the last rank is killed, or all get Ctrl-C."""
    first = {}

    def show(progress, record):
        first.setdefault(progress.name, record["epoch"])
        chosen = number == signal.SIGINT or (number and rank == world - 1)
        if chosen and (progress.name, record["epoch"]) == ("Adam", 3):
            os.kill(os.getpid(), number)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    with mock.patch.object(Progress, "show", show), mock.patch("sgdlib_torch.cli._draw"):
        flags = f"--solvers SAGA Adam --max-epoch 5 --out {out}"
        return *command(rank, world, folder, flags), first


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
def test_the_same_command_resumes_after_a_killed_rank_or_ctrl_c(folder, number):
    (code, _, err, _), last = launch(stopped, 2, folder, folder, "out", number)
    if number == signal.SIGKILL:
        assert (code, last) == (1, -number) and "sgdlib: error: Rank 0 lost the others" in err
    else:
        assert code == last[0] == 130
        assert list(sl.load(folder / "out" / "results.json")) == ["SAGA", "Adam"]

    for code, *_, first in launch(stopped, 2, folder, folder, "out"):
        assert code == 0 and "SAGA" not in first and first["Adam"] > 0
    launch(stopped, 2, folder, folder, "whole")
    resumed, whole = (sl.load(folder / out / "results.json") for out in ("out", "whole"))
    for label in "SAGA", "Adam":
        assert resumed[label].w.equal(whole[label].w)
        np.testing.assert_array_equal(resumed[label].history.cost, whole[label].history.cost)
