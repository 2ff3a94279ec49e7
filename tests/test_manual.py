"""Every code block in the README and the docs runs, and so does every notebook."""

import re
import shlex

import pytest

import adamc_jax as am
from adamc_jax.cli import arguments, main

from .helpers import ROOT, doubtful

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


@pytest.mark.slow
@doubtful
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            # A block that starts with a file's name is that file.
            if named := re.match(r"# (\w+\.py)\n", code):
                (tmp_path / named[1]).write_text(code)
            exec(compile(code, str(page), "exec"), namespace)
        elif language == "sh":
            run_commands(code)
    for link in re.findall(r"\]\(([^)#]+)[^)]*\)", text):
        assert (page.parent / link).exists(), link


def run_commands(script):
    """Set-up lines are run by .ci/run. Those for a cluster can only be parsed here."""
    for line in script.replace("\\\n", " ").splitlines():
        if line.startswith("adamc "):
            assert main(shlex.split(line, comments=True)[1:]) == 0
        elif line.startswith("srun "):
            command = re.sub(r"\$\w+", "1", line.partition("adamc ")[2].rstrip("'"))
            assert arguments.parser().parse_args(shlex.split(command)).coordinator


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs" / "api.md").read_text()
    modules = am, am.families, am.methods, am.constraints, am.plot, am.theory, am.problems
    names = [name for module in modules for name in module.__all__]
    names += [name for kind in (am.Result, am.Study) for name in vars(kind) if name[0] != "_"]
    names += am.tasks.request.TaskOptions.__annotations__
    missing = [name for name in names if not re.search(rf"\b{name}\b", reference)]
    assert missing == ["tree_flatten", "tree_unflatten"]


@pytest.mark.slow
@pytest.mark.newest
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_its_pictures(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    notebook = nbformat.read(path, as_version=4)
    assert "site-packages" not in path.read_text(), "a stored warning shows a local path"
    stored = nbformat.writes(notebook).count('"image/png"')
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    assert nbformat.writes(notebook).count('"image/png"') == stored > 0
