import json

import pytest

import adamc_jax as am
from adamc_jax.cli import main

from .helpers import finish, start_python

MODELS = """
import functools, os
import jax.numpy as jnp
import adamc_jax as am

print("loading")
os.write(1, b"from C code")
normal = am.StandardNormal(1)
event = functools.partial(am.probability, lambda x: 4 - x[0], normal)
broken = {"phi": lambda x: jnp.sqrt(x[0]), "dist": normal}
number = 3

def problem():
    return am.problems.Problem(lambda x: x[0] ** 2, normal.log_density, am.families.GaussianMean(1))
"""


@pytest.fixture
def models(tmp_path):
    (tmp_path / "models.py").write_text(MODELS)
    return tmp_path / "models.py"


def test_json_is_all_that_reaches_standard_output(models, tmp_path):
    command = "-m", "adamc_jax", "run", f"{models}:event", "--json", "--save", tmp_path / "out.npz"
    output, errors = finish(start_python(*command, "--plot", tmp_path / "out.png"))
    report = json.loads(output)
    assert abs(report["value"] - 3.167124e-5) < 10 * report["stderr"] < 1e-7 and "loading" in errors
    assert am.load(tmp_path / "out.npz").value == report["value"]
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("model", "truth"), [("asian", 4.02243), ("quadrilateral", 0.16), ("{}:problem", 1)]
)
def test_it_prints_the_estimate_with_its_error(model, truth, models, capfd):
    assert main(["run", model.format(models), "--chains", "2"]) == 0
    _, value, _, error = capfd.readouterr().out.split()[:4]
    assert abs(float(value) - truth) < 4.5 * float(error) < 0.015 * truth


def test_a_study_writes_its_table_and_picture(models, tmp_path, capfd):
    files = ["--csv", str(tmp_path / "s.csv"), "--plot", str(tmp_path / "s.svg")]
    assert (
        main(
            [
                "study",
                f"{models}:problem",
                "--step-size",
                "0.001",
                "0.002",
                "--truth",
                "1",
                "--json",
                *files,
            ]
        )
        == 0
    )
    report = json.loads(capfd.readouterr().out)
    assert report["methods"] == ["paper 0.001", "paper 0.002"]
    assert report["scaled_variance"][0][-1] == pytest.approx(2, rel=0.25)
    assert (
        "coverage" in (tmp_path / "s.csv").read_text()
        and "<svg" in (tmp_path / "s.svg").read_text()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("european", "asian, quadrilateral"),
        ("missing.py:model", "no file"),
        ("{}:nothing", "defines no"),
        ("{}:number", "must be"),
        ("{}:broken", "at the point"),
        ("asian --steps 0", "steps must be"),
        ("asian --budget 1000", "use --steps"),
        ("asian --method natural --step-size 1", "no step size"),
        ("asian --plot out.xyz", ".png"),
        ("asian --processes 2", "go together"),
    ],
)
def test_a_mistake_exits_with_a_short_message(arguments, message, models, capfd):
    assert main(["run", *arguments.format(models).split()]) == 1
    printed = capfd.readouterr()
    assert printed.out == "" and message in printed.err and "Traceback" not in printed.err
