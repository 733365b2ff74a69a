import signal
import sys

import pytest

import composae as ca
from composae.cli.main import run


@pytest.fixture
def composae(tmp_path, monkeypatch, capsys):
    """Run a command in a scratch folder, check its exit status, and return what it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(signal, "signal", lambda *args: None)
    for name in ("wards", "welfare"):
        ca.example(name).to_csv(f"{name}.csv", index=False)

    def call(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["composae", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as stop:
            run()
        printed = "".join(capsys.readouterr())
        assert stop.value.code == status, printed
        return printed

    return call
