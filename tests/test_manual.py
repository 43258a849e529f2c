"""The manual's code runs and its links resolve, and `help()` is enough for each public function."""

import doctest
import importlib
import inspect
import re
import shlex
import subprocess

import pytest
import torch

import mmvram_torch as mm
import mmvram_torch.distributed as md
from support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
OPTIONAL = ("torch_geometric", "transformers")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(  # the tests of the distributed ops run that page under torchrun
    "page", [p for p in PAGES if blocks(p, "python") and p.stem != "distributed"], ids=lambda page: page.stem
)
def test_python_blocks_print_what_their_comments_say(page, capsys):
    code = "".join(blocks(page, "python"))
    for package in OPTIONAL:
        if package in code:
            pytest.importorskip(package)
    exec(code, {"__name__": page.stem})
    printed = capsys.readouterr().out.splitlines()
    assert printed
    assert printed == re.findall(r"^print.*# (.*)$", code, re.MULTILINE)


@EACH_PAGE
def test_commands_and_their_options_exist(page, run):
    """They are parsed and not run, since most take minutes."""
    assert set(re.findall(r"^```(.+)", page.read_text(), re.MULTILINE)) <= {
        "python",
        "sh",
        "text",
        "json",
        "bibtex",
    }
    for line in "".join(blocks(page, "sh")).replace("python -m mmvram_torch", "mmvram").splitlines():
        program, *arguments = shlex.split(line, comments=True)
        if program == "mmvram":
            assert run(*arguments, "--help")[0] == 0, line
        elif program == "make":
            subprocess.run(["make", "--dry-run", *arguments], cwd=ROOT, check=True, capture_output=True)
        else:
            assert program in ("pip", "pytest", "pytest-benchmark"), line


@EACH_PAGE
def test_links_resolve(page):
    for target in re.findall(r"\]\(([^)]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        path, _, anchor = target.partition("#")
        destination = page.parent / path if path else page
        assert destination.exists(), target
        headings = re.findall(r"^#+ (.*)", prose(destination), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings], (
            target
        )


def test_the_readme_links_every_page():
    assert [page for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text()] == []


PUBLIC = [
    function
    for module in (mm, mm.paper, mm.patterns, mm.compat, md)
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name))
]


@pytest.mark.parametrize(
    "function", PUBLIC, ids=lambda function: f"{function.__module__}.{function.__name__}"
)
def test_a_docstring_has_its_arguments_result_errors_and_example(function):
    text = inspect.getdoc(function)
    assert all(part in text for part in ("Args:", "Returns:", "Raises:", ">>>"))
    described = re.findall(
        r"^    ([\w, ]+):", text.partition("Args:")[2].partition("Returns:")[0], re.MULTILINE
    )
    assert set(", ".join(described).split(", ")) == set(inspect.signature(function).parameters)


_OTHERS = ["sparse.matrix", "sparse.algebra", "compat.torch_geometric.layers", "compat.transformers.sampling"]
_OTHERS += [
    "compat.transformers",
    *(f"compat.torch_scatter.{part}" for part in ("unsorted", "coo", "csr", "composite")),
]
_MODULES = {f.__module__ for f in PUBLIC if "distributed" not in f.__module__} | {
    f"mmvram_torch.{name}" for name in _OTHERS
}


@pytest.mark.parametrize("name", sorted(_MODULES))
def test_docstring_examples(name):
    for package in {*OPTIONAL} & {*name.split(".")}:
        pytest.importorskip(package)
    failed, attempted = doctest.testmod(importlib.import_module(name), extraglobs={"torch": torch})
    assert attempted
    assert not failed
