"""What classification, regression and animation draw, against plain NumPy."""

import base64
import io
import re

import numpy as np
import pytest
from figure_rig import crosses, ending_at, legend, line, made
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import sparse

import sgdlib_torch as sl
from sgdlib_torch import plot


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def dots(ax, label):
    (found,) = (each for each in ax.collections if each.get_label() == label)
    return np.asarray(found.get_offsets())


def test_two_features_show_the_test_set_the_boundary_and_the_best_solvers_misses():
    x, test = normal(30, 2), normal(40, 2, seed=1)
    y, truth = (np.where(each[:, 0] > 0, "yes", "no") for each in (x, test))
    problem = sl.LogisticRegression(x, y, test, truth, intercept=True)
    runs = {"poor": ending_at([0, 1, 0], 0.9), "good": ending_at([2, 1, 0.5], 0.1)}
    ax = plot.classification(problem, runs)
    right = (test @ [2, 1] + 0.5 > 0) == (truth == "yes")
    boundary = line(ax, f"good ({right.mean():.1%})")[:-1]
    assert_allclose(boundary @ [2, 1], -0.5)
    assert_allclose(dots(ax, "class yes"), test[truth == "yes"])
    assert_allclose(dots(ax, "missed by good"), test[~right])
    assert ax.get_legend().get_title().get_text() == "Test accuracy"


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_more_features_are_seen_along_the_weights(form):
    x, w = normal(50, 6), normal(6, seed=1)
    y = (x[:, 0] > 0).astype(int)
    ax = plot.classification(sl.LinearSVM(form(x), y), ending_at(w))
    assert_allclose(dots(ax, "class 1")[:, 0], x[y == 1] @ w / np.linalg.norm(w))
    assert_allclose(line(ax, legend(ax)[0])[:-1, 0], 0, atol=1e-12)
    assert ax.get_legend().get_title().get_text() == "Training accuracy"


def test_a_multiclass_boundary_is_where_the_top_two_scores_tie():
    x, w = normal(60, 2), normal(4, 2, seed=1)
    problem = sl.SoftmaxRegression(x, np.arange(60) % 4)
    ax = plot.classification(problem, ending_at(w.ravel()))
    accuracy = np.mean((x @ w.T).argmax(1) == np.arange(60) % 4)
    points = line(ax, f"SGD ({accuracy:.1%})")
    scores = np.sort(points[~np.isnan(points[:, 0])] @ w.T)
    assert len(scores) > 100
    assert_allclose(scores[:, -1], scores[:, -2], atol=1e-12)


def test_no_boundary_is_drawn_where_no_plane_holds_it():
    problem = sl.SoftmaxRegression(normal(40, 5), np.arange(40) % 4)
    ax = plot.classification(problem, ending_at(normal(20)))
    assert len(line(ax, legend(ax)[0])) == 0
    assert sum(len(dots(ax, f"class {k}")) for k in range(4)) == 40


def test_regression_draws_predictions_against_targets_whatever_a_diverged_run_does():
    test, truth, w = normal(15, 3, seed=1), normal(15, seed=2), np.array([1.0, -1.0, 0.5])
    problem = sl.LinearRegression(normal(20, 3), normal(20), test, truth)
    runs = {"a": ending_at(w), "wild": ending_at(1e200 * w, status="diverged")}
    ax = plot.regression(problem, runs)
    ax.figure.draw_without_rendering()
    label = f"a ({np.mean((test @ w - truth) ** 2):.3g})"
    assert_allclose(line(ax, label), np.column_stack([truth, test @ w]))
    assert legend(ax)[1] == "wild (inf, diverged)"
    assert ax.get_ylim() == plot.regression(problem, runs["a"]).get_ylim()


def test_regression_on_one_feature_draws_the_samples_and_the_line():
    x, y = normal(20, 1), normal(20, seed=1)
    ax = plot.regression(sl.LinearRegression(x, y, intercept=True), ending_at([2, -1]))
    at, values = line(ax, legend(ax)[0]).T
    assert_allclose(values, 2 * at - 1)
    assert_allclose(ax.collections[0].get_offsets(), np.column_stack([x, y]))


PATH = [[3, 2], [1, 2], [1, 0], [0, 0]]


@pytest.fixture(scope="module")
def bowl():
    """The cost is ``|w|^2 / 4``."""
    return sl.LinearRegression(np.eye(2), np.zeros(2), l2=0)


def test_the_paths_lie_over_the_costs_contours_and_a_diverged_one_stops_at_the_frame(bowl):
    wild = made([1, 1e9, 1e99], w=[[3, 2], [3, -1e4], [1e50, 1e50]], status="diverged")
    (ax,) = plot.animation(bowl, {"a": made([4, 3, 2, 1], w=PATH), "b": wild}).figure.axes
    assert_array_equal(line(ax, "a"), PATH)
    assert_allclose(line(ax, "b (diverged)"), [[3, 2], [3, ax.get_ylim()[0]]])
    assert_allclose(crosses(ax), [[3, ax.get_ylim()[0]]])
    (contours,) = ax.collections
    assert len(contours.levels) > 5
    for level, path in zip(contours.levels, contours.get_paths(), strict=True):
        # Linear interpolation across a cell of side h < 0.1 errs by at most h^2 / 16.
        assert_allclose((path.vertices**2).sum(1) / 4, level, atol=1e-3)


def test_the_gif_has_a_frame_for_each_record_and_shows_inline(bowl, tmp_path):
    movie = plot.animation(bowl, {"<b>": made([4, 3, 2, 1], w=PATH)}, interval=200)
    movie.save(tmp_path / "paths.gif", dpi=40)
    with Image.open(tmp_path / "paths.gif") as gif:
        assert (gif.n_frames, gif.info["duration"]) == (4, 200)
    assert_array_equal(line(movie.figure.axes[0], "<b>"), PATH)
    tag = re.fullmatch(
        r'<img src="data:image/gif;base64,([^"]+)" alt="[^"<]+">', movie._repr_html_()
    )
    with Image.open(io.BytesIO(base64.b64decode(tag[1]))) as gif:
        assert gif.n_frames == 4


def test_a_long_run_plays_in_forty_frames_from_first_to_last(bowl):
    run = made(np.ones(500), w=np.linspace([3, 2], [0, 0], 500))
    frames = list(plot.animation(bowl, run).new_frame_seq())
    assert (len(frames), frames[0], frames[-1]) == (40, 0, 499)
    assert frames == sorted(set(frames))
