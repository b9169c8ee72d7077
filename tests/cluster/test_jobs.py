import csv
import os
import shlex

import pytest
from support import ROOT, cli, convecting, execute, save, the_message

AWKWARD = "a b'c\"$(touch hacked)`x`\n#SBATCH --é"


def script(folder, *words):
    return cli("submit", "c.toml", "--dry-run", *words, cwd=folder).stdout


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
    settings = text.partition("options=()")[0]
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
    assert text.rindex("#SBATCH") < text.index("\nmodule load x\n") < text.index("\nsrun")
    assert "options=(-- -log_view)" in text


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


@pytest.mark.parametrize("weak", [False, True])
def test_a_scaling_study(tmp_path, weak):
    many = min(os.cpu_count() + 1, 8)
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
        == (many > os.cpu_count())
    )
    assert (tmp_path / "c-scaling.out" / "scaling.png").read_bytes().startswith(b"\x89PNG")
    assert "--overwrite" in the_message(cli("scaling", "c.toml", cwd=tmp_path, status=2))
