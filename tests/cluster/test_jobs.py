import csv
import os
import shlex

import pytest
from support import ROOT, cli, convecting, execute, launcher, save, the_message

from parspec.cli.main import main
from parspec.parallel.machine import usable_cores

AWKWARD = "a b'c\"$(touch hacked)`x`\n#SBATCH --é"


def script(folder, *words):
    return cli("submit", "c.toml", "--dry-run", *words, cwd=folder).stdout


@pytest.fixture
def submit(tmp_path, monkeypatch, capsys):
    """In this process, to an sbatch that notes its arguments and may refuse to count memory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    (tmp_path / "sbatch").write_text(
        f'#!/bin/sh\nprintf "%s\\n" "$@" > {tmp_path}/words\n'
        'case "$NO_MEMORY$*" in yes*--mem*) exit 1;; esac\necho 7\n'
    )
    (tmp_path / "sbatch").chmod(0o755)
    save(convecting(), tmp_path)

    def call(*words, status=0):
        assert main(["submit", "c.toml", *words]) == status
        return capsys.readouterr().err if status else (tmp_path / "words").read_text().split("\n")

    return call


@pytest.mark.parametrize(
    ("given", "limit"),
    [
        ("90", "01:30:00"),
        ("5:30", "00:06:00"),
        ("2:03:00", "02:03:00"),
        ("2-12", "60:00:00"),
        ("1-12:05", "36:05:00"),
        ("1-0:0:1", "24:01:00"),
        ("UNLIMITED", "00:00:00"),
    ],
)
def test_flags_beat_sbatchs_variables_in_every_form_of_time(submit, given, limit):
    words = submit("--time", given, "--account", "a b", "--sbatch=--qos=x")
    assert {f"--time={limit}", "--account=a b", "--qos=x", "--requeue"} <= set(words)


def test_a_job_asks_for_its_memory_unless_the_user_or_the_cluster_will_not(submit, monkeypatch):
    def asked(*words):
        return [word for word in submit(*words) if word.startswith("--mem")]

    (word,) = asked("--set", "domain.degree=2000", "--ranks", "2")
    fields = int(word.removeprefix("--mem-per-cpu=")[:-1]) * 2**20 / (8 * 2001 * 1001)
    assert 50 < fields < 500
    assert asked("--sbatch=--mem=1G") == ["--mem=1G"]
    monkeypatch.setenv("NO_MEMORY", "yes")
    assert asked() == []


def test_the_users_own_job_folder_is_left_alone(submit, tmp_path):
    (tmp_path / "job").mkdir()
    (tmp_path / "job" / "job.sbatch").write_text("mine")
    assert "in the way" in submit("-o", ".", status=2)
    assert (tmp_path / "job" / "job.sbatch").read_text() == "mine"


def test_ranks_that_are_confined_to_one_core_are_marked(tmp_path):
    words = ["--ranks", 2, "--steps", 1, "--repeats", 1]
    words += ["--launcher", shlex.join(launcher(2)[:-2])]
    name = save(convecting("imex2", step=1e-4), tmp_path)
    assert "more ranks than cores" in cli("scaling", name, *words, cwd=tmp_path).stdout


@pytest.mark.parametrize(
    ("template", "words"),
    [("run", []), ("array", ["--array", "Ra=1,2.5"]), ("scaling", ["--scaling", "1,2"])],
)
def test_a_script_is_its_template_filled_in_and_users_text_stays_text(tmp_path, template, words):
    save(convecting() | {"title": AWKWARD}, tmp_path)
    text = script(tmp_path, "-o", AWKWARD, *words)
    shipped = (ROOT / "slurm" / f"{template}.sbatch").read_text()
    assert text.endswith(shipped.rpartition("\n\n")[2])
    assert "\n#SBATCH --é" not in text
    # The part above the last command only sets variables, so bash can tell what they hold.
    settings = text.partition("options=(")[0]
    done = execute(["bash", "-c", settings + 'printf %s "$folder"'], tmp_path)
    assert done.stdout == str(tmp_path / AWKWARD)
    assert [path.name for path in tmp_path.iterdir()] == ["c.toml"]


def test_the_options_reach_the_script(tmp_path):
    save(convecting(), tmp_path)
    words = "--ranks 6 --nodes 2 --time 1h30m --partition fat --account me --sbatch=--mem=8G"
    text = script(
        tmp_path,
        *shlex.split(words),
        "--sbatch=--comment=a b",
        "--setup",
        "module load x",
        "--",
        "-log_view",
    )
    for option in (
        "ntasks=6",
        "nodes=2",
        "time=01:30:00",
        "partition=fat",
        "account=me",
        "mem=8G",
        'comment="a b"',
    ):
        assert f"\n#SBATCH --{option}\n" in text
    assert text.rindex("#SBATCH") < text.index("\nmodule load x\n") < text.index("\nlaunch=(srun")
    assert "options=(--threads 1 -- -log_view)" in text


@pytest.mark.parametrize(
    ("own", "expected"), [("--mem=8G", 1), ("--hint=multithread", 0), ("--threads-per-core=2", 0)]
)
def test_a_job_asks_for_whole_cores_unless_the_user_says_otherwise(tmp_path, own, expected):
    save(convecting(), tmp_path)
    assert script(tmp_path, f"--sbatch={own}").count("#SBATCH --threads-per-core=1\n") == expected


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--ranks", 12], "at most 11"),
        (["--array", "Rb=1,2"], "no such parameter"),
        (["--partition", "a\nb"], "one line"),
        (["--time", "soon"], "duration"),
    ],
)
def test_a_bad_job_is_refused_before_it_queues(tmp_path, words, message):
    assert message in the_message(
        cli("submit", save(convecting(), tmp_path), "--dry-run", *words, cwd=tmp_path, status=2)
    )


@pytest.mark.sampled
@pytest.mark.parametrize("weak", [False, True])
@pytest.mark.slow
def test_a_scaling_study(tmp_path, weak):
    many = min(len(usable_cores()) + 1, 8)
    words = ["--ranks", f"1,{many}", "--steps", 2, "--repeats", 2, *["--weak"] * weak]
    output = cli(
        "scaling", save(convecting("imex2", step=1e-4), tmp_path), *words, cwd=tmp_path
    ).stdout
    with (tmp_path / "c-scaling.out" / "scaling.csv").open() as file:
        one, more = csv.DictReader(file)
    parts = [float(more[f"{part}_s"]) for part in ("compute", "communication", "solves", "output")]
    assert min(parts) > 0 and sum(parts) == pytest.approx(float(more["total_s"]))
    nx, ny = map(int, more["nodes"].split("x"))
    work = nx * ny * (nx + ny) / (14 * 11 * 25)
    assert work == pytest.approx(many if weak else 1, rel=0.15)
    assert float(more["efficiency"]) == pytest.approx(
        work * float(one["total_s"]) / float(more["total_s"]) / many
    )
    assert (
        ("more ranks than cores" in output)
        == (more["oversubscribed"] == "1")
        == (many > len(usable_cores()))
    )
    assert (tmp_path / "c-scaling.out" / "scaling.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in the_message(cli("scaling", "c.toml", cwd=tmp_path, status=2))


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--nodes 2 --sbatch=--ntasks-per-node=3", "--ntasks=6 --nodes=2"),
        ("--ranks 5 --sbatch=--ntasks-per-node=3", "--ntasks=5 --nodes=2"),
        ("--sbatch=-n4 --sbatch=--cpus-per-task=2", "--ntasks=4 --cpus-per-task=2"),
        ("--ranks 2 --threads 8", "--ntasks=2 --cpus-per-task=8"),
    ],
)
def test_the_counts_of_a_job_agree_with_the_users_own_options(submit, words, expected):
    assert set(expected.split()) <= set(submit(*words.split()))


@pytest.mark.parametrize(
    "words", ["--ranks 7 --nodes 2 --sbatch=--ntasks-per-node=3", "--threads 2 --sbatch=-c4"]
)
def test_counts_that_contradict_each_other_are_refused(submit, words):
    assert "--" in submit(*words.split(), status=2)
