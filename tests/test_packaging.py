"""The package installs from a git URL, through a wheel, and runs outside the checkout."""

import shutil
import subprocess
import sys

import pytest

import mmvram_torch as mm
from support import ROOT, python


@pytest.mark.skipif(shutil.which("git") is None, reason="git is not installed")
def test_installing_from_a_git_url(tmp_path):
    pytest.importorskip("hatchling")
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for command in (["init", "-q"], ["add", "."], [*identity, "commit", "-qm", "Snapshot"]):
        subprocess.run(["git", *command], cwd=source, check=True)
    offline = "--no-deps", "--no-build-isolation", "--no-index"
    python("-m", "pip", "wheel", *offline, "-w", tmp_path, f"git+{source.as_uri()}")
    python("-m", "pip", "install", *offline, "--target", site, *tmp_path.glob("mmvram_torch-*.whl"))
    shutil.rmtree(source)

    script = "import torch, mmvram_torch as mm, mmvram_kernels as k\n"
    script += "print(mm.diff(torch.tensor([1, 4])).tolist(), k.__file__)"
    assert python("-c", script, cwd=tmp_path, PYTHONPATH=str(site)).stdout.startswith(f"[1, 3] {site}")
    assert not (site / "kernels").exists()  # it would shadow Hugging Face's package of that name
    if sys.platform != "win32":
        assert (
            mm.__version__
            in python(site / "bin/mmvram", "--version", cwd=tmp_path, PYTHONPATH=str(site)).stdout
        )
