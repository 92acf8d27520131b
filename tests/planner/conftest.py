import pytest

from sfstream.cli import main
from sfstream.planner import sensitivity


@pytest.fixture
def command(capsys):
    """Run sfstream, and return its exit code, standard output and standard error."""

    def run(*words):
        return (main([str(word) for word in words]), *capsys.readouterr())

    return run


@pytest.fixture
def made_up_sensitivity(monkeypatch):
    """Round figures, so that no test depends on the measured ones: SF12+m 4/8 needs -26 - 2m dB."""

    def rows(extra_db):
        return {
            f"{sf} 4/{cr}": [-26 - 2 * m + 3 * (12 - sf) + 0.5 * (8 - cr) + extra_db for m in range(6)]
            for sf in range(7, 13)
            for cr in range(5, 9)
        }

    monkeypatch.setattr(sensitivity, "_table", lambda: {"sfusion": rows(0), "paper": rows(3)})
