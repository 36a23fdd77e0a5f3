import pytest

from codesign.board import Board, connect
from tests.board.conftest import after_reset, verilator  # noqa: F401
from tests.watch.bench import DESIGN


@pytest.fixture(scope="session")
def programmable(verilator):  # noqa: F811
    with connect("sim", DESIGN, programmable=True) as board:
        yield board.port


@pytest.fixture
def board(programmable):
    """The tank on the programmable firmware, just after the reset key."""
    programmable.push([0.0])
    programmable.restart_plant()
    return after_reset(Board(programmable))


@pytest.fixture(autouse=True)
def however_slow_the_machine(monkeypatch):
    monkeypatch.setattr("codesign.watch.view._STALE_SECONDS", 1e6)
    monkeypatch.setattr("codesign.watch.console._WATCHED_SECONDS", 1e6)
