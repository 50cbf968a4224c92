"""``sgdlib bench``, and its report as a browser shows it."""

import os
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from matplotlib import image
from run_rig import table

import sgdlib_torch as sl
from sgdlib_torch.cli import main

ODD = "<img src=x onerror=alert(1)> & $a_$.svm" if os.name == "posix" else "& $a_$.svm"
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")


def write(path, rows):
    x, _, labels = table(rows)
    lines = (f"{y:g} 1:{a} 2:{b} 3:{c}\n" for y, (a, b, c) in zip(labels, x, strict=True))
    path.parent.mkdir(exist_ok=True)
    path.write_text("".join(lines))
    return str(path)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bench")
    (folder / "broken.svm").write_text("1 1:1\n-1 2:x\n")
    files = str(folder / "broken.svm"), write(folder / ODD, 40), str(folder / "absent.svm")
    flags = "--solvers", "SGD", "SAGA", "--max-epoch", "15", "--gap", "1e-4"
    assert main(["bench", *files, *flags, "--out", str(folder / "out")]) == 0
    return folder / "out"


def test_bad_files_are_reported_and_the_rest_is_written(out):
    names = {path.name for path in out.iterdir()}
    assert names == {"results.json", "results.csv", "report.html", "profile.png"}
    bench = sl.load(out / "results.json")
    assert list(bench) == [ODD] and list(bench.failures) == ["broken.svm", "absent.svm"]
    assert "line 2" in bench.failures["broken.svm"]


def test_files_of_one_name_are_told_apart_and_take_their_own_test_sets(tmp_path, capsys):
    files = write(tmp_path / "a" / "data", 30), write(tmp_path / "b" / "data", 40)
    flags = "--solvers", "GD", "--max-epoch", "1"
    assert main(["bench", *files, "--test", *files[::-1], *flags]) == 0
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()[1:3]] == list(files)
    assert main(["bench", *files, "--test", files[0]]) == 1
    assert "a test file for each" in capsys.readouterr().err
    assert main(["bench", str(tmp_path / "absent")]) == 1


def test_a_damaged_checkpoint_costs_one_run_and_deletes_nothing(tmp_path, monkeypatch, capsys):
    files = write(tmp_path / "a", 30), write(tmp_path / "b", 40)
    command = ["bench", *files, "--solvers", "SGD", "--max-epoch", "2", "--out", str(tmp_path)]
    with monkeypatch.context() as patch:
        patch.setattr("sgdlib_torch.cli.bench.close", lambda *_: None)  # As if it were killed.
        assert main(command) == 0
    damaged, sound = tmp_path.glob("checkpoints/*/*.pt")
    damaged.write_bytes(b"cut")
    assert main(command) == 0
    assert f"{damaged} is not a checkpoint" in capsys.readouterr().out
    assert sorted(map(len, sl.load(tmp_path / "results.json").values())) == [0, 1]
    assert damaged.exists() and sound.exists()
    damaged.unlink()
    assert main(command) == 0
    assert not (tmp_path / "checkpoints").exists()


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_a_browser_shows_the_report_with_its_figures_and_names_as_text(out, tmp_path):
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync window-size=1200,1800 dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shot, alone = tmp_path / "shot.png", shutil.copy(out / "report.html", tmp_path)
    command = [BROWSER, *(f"--{flag}" for flag in flags.split()), f"--screenshot={shot}"]
    command += [f"--user-data-dir={tmp_path / 'profile'}", f"file://{alone}"]
    page = Page(subprocess.run(command, capture_output=True, text=True, timeout=300).stdout)

    assert page.texts.count(ODD) == 4  # A link, two rows of the summary and a heading.
    assert "torch" in page.texts and any("gap of 0.0001" in text for text in page.texts)
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 4 and all(source.startswith("data:image/png") for source in sources)
    assert not {"script", "link"} & {tag for tag, _ in page.tags}
    red, green, blue = image.imread(shot)[..., :3].T  # Only the second solver's curves are orange.
    assert ((red > 0.7) & (green < 0.5) & (blue < 0.2)).sum() > 500
