"""The installer's choices, against a pretended pip and uv. Nothing is installed."""

import os
from pathlib import Path
from subprocess import CompletedProcess

import pytest

import install


@pytest.fixture
def machine(monkeypatch):
    def run(torch="auto", system="Linux", programs=(), fails=lambda command: False):
        """The installations that worked, each with its constraints."""
        done = []

        def call(command):
            text = " ".join(command)
            if "config list" in text:
                return CompletedProcess(command, 0, "global.find-links='/a\\n/b'\n", "")
            if "--constraint" in command:
                text += " " + Path(command[command.index("--constraint") + 1]).read_text()
            if " install " in text and not fails(text):
                done.append(text)
            return CompletedProcess(command, int(fails(text)), "", "no wheel")

        monkeypatch.setattr(os, "environ", {})
        monkeypatch.setattr(install, "call", call)
        monkeypatch.setattr(install.platform, "system", lambda: system)
        monkeypatch.setattr(
            install.shutil, "which", lambda name: name if name in programs else None
        )
        install.install(torch, "lab")
        return done

    return run


@pytest.mark.parametrize(
    ("given", "cpu"),
    [
        ({}, True),
        ({"programs": ["nvidia-smi"]}, False),
        ({"programs": ["nvidia-smi"], "fails": lambda text: "nvidia-smi" in text}, True),
        ({"programs": ["nvidia-smi"], "torch": "cpu"}, True),
        ({"torch": "cuda"}, False),
        ({"system": "Darwin"}, False),
    ],
)
def test_linux_without_a_gpu_gets_the_cpu_build_first(machine, given, cpu):
    *before, last = machine(**given)
    assert [text.endswith("+cpu") for text in before] == [True] * cpu
    assert "\ntorch==" in last and ".[lab]" in last


def test_the_cpu_build_comes_through_uv_where_pip_has_none(machine):
    uv, torch, _ = machine(fails=lambda text: "+cpu" in text)
    assert uv.endswith("install uv") and "--torch-backend cpu torch==" in torch


def test_cuda_is_the_last_resort_and_is_announced_or_refused(machine, capsys):
    assert ".[lab]" in machine(fails=lambda text: "--no-deps" in text)[-1]
    assert "No CPU build" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="No CPU build"):
        machine("cpu", fails=lambda text: "--no-deps" in text)


@pytest.mark.parametrize(("absent", "others_kept"), [("\ntorch==", True), ("\nnumba==", False)])
def test_a_pin_without_a_wheel_is_given_up(machine, capsys, absent, others_kept):
    (command,) = machine(system="Darwin", fails=lambda text: absent in text)
    assert ("\nscipy==" in command) == others_kept
    assert "could not be installed here" in capsys.readouterr().err


def test_uv_is_used_with_pips_sources_and_pip_stands_in_for_it(machine):
    assert machine(programs=["uv"])[-1].startswith("uv pip install")
    assert os.environ["UV_FIND_LINKS"] == "/a,/b"
    last = machine(programs=["uv"], fails=lambda text: text.startswith("uv"))[-1]
    assert "-m pip install" in last and "\ntorch==" in last


def test_a_platform_without_wheels_is_told_which_have_some(machine):
    with pytest.raises(SystemExit, match=r"(?s)no wheel.*Intel Macs"):
        machine(system="Darwin", fails=lambda text: True)
