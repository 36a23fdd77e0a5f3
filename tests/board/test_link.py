"""The serial link under damage, against the firmware's own decoder."""

import os
import random
import select
import threading
import zlib
from contextlib import contextmanager

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from codesign.board import Board, connect
from codesign.board.link import Link, open_serial
from codesign.errors import ToolError
from codesign.gateware.firmware.protocol import (
    MAGIC,
    SILENCE_BITS,
    Space,
    Status,
    decode_frame,
    encode_frame,
    registers,
    weights_check,
)

END = b"\xc0"


def request(sequence, operation, address, count, data=b""):
    return encode_frame(bytes([sequence, operation, address >> 8, address & 255, count]) + data)


def weights_request(sequence, codes, address=0):
    data = b"".join(code.to_bytes(4, "big", signed=True) for code in codes)
    return request(sequence, 0x14, address, len(codes), data)


def exchange(virtual, wire):
    """Send bytes, and return the replies."""
    virtual.write(wire)
    virtual.wait((len(wire) + 80) * 10 / virtual.baudrate + 20e-6)
    return [decode_frame(frame) for frame in virtual.read(virtual.in_waiting).split(END)[:-1]]


def damaged(wire, rng):
    place, byte = rng.randrange(1, len(wire) - 1), rng.choice([0xC0, 0xDB, 0xDC, 0xDD, rng.randrange(256)])
    return rng.choice(
        [
            wire[:place] + bytes([wire[place] ^ 1 << rng.randrange(8)]) + wire[place + 1 :],
            wire[:place] + wire[place + 1 :],
            wire[: place + 1] + bytes([byte]) + wire[place + 1 : -2] + END,
            wire[:place],
            b"",
        ]
    )


def test_a_frame_is_slip_around_a_crc_32():
    assert encode_frame(b"123456789") == b"\xc0123456789\x26\x39\xf4\xcb\xc0"
    assert encode_frame(b"\xc0\xdb").startswith(b"\xc0\xdb\xdc\xdb\xdd")


@settings(derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from([0, 1, 0xC0, 0xDB, 0xDC, 0xDD]), min_size=1).map(bytes), st.binary())
def test_the_host_decodes_a_frame_and_nothing_else(content, noise):
    assert decode_frame(encode_frame(content)[1:-1]) == content
    assert decode_frame(noise) is None or zlib.crc32(decode_frame(noise)).to_bytes(4, "little") in noise


@pytest.mark.parametrize("seed", range(4))
def test_the_firmware_does_every_whole_request_and_no_other(board, seed):
    rng, virtual, count = random.Random(seed), board.port, board.facts.weights
    loaded = []
    for sequence in range(1, 60):
        codes = [rng.choice([0xC0DB, 0xDBDC, -1, rng.randrange(-(2**31), 2**31)]) for _ in range(count)]
        wire = weights_request(sequence, codes)
        noise = rng.randbytes(rng.choice([0, 1, 30, 1100])).replace(END, rng.choice([b"", END]))
        if rng.random() < 0.5:
            assert exchange(virtual, noise + damaged(wire, rng) + b"\x01" + END) == []
        else:
            assert exchange(virtual, noise + wire) == [bytes([sequence, 0x80])]
            loaded = codes
        board.link._sequence = 200
        assert board.status().weights_check == weights_check(loaded)
    assert board.status().bad_frames > 20


@pytest.mark.parametrize(
    "wire",
    [
        request(1, 0x0A, 2047, 2),  # past the capture's end
        request(1, 0x0A, 65535, 2),
        request(1, 0x4A, 0, 1),  # a third sensor
        request(1, 0x00, 0, 0),
        request(1, 0x10, 0, 1, bytes(4)),  # the facts are read-only
        request(1, 0x0F, 0, 1),
        request(1, 0x20, 0, 1),
        request(1, 0x14, 0, 2, bytes(7)),
        request(1, 0x00, 0, 1, bytes(4)),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(board, wire):
    assert exchange(board.port, wire) == [b"\x01\x81"]
    assert exchange(board.port, encode_frame(b"\x02\x00")) == []
    assert board.link.read(Space.FACTS, 1) == [MAGIC]


def test_a_host_that_vanishes_in_a_load_leaves_the_old_weights(board, model):
    old, virtual = board.load(model).weight_codes, board.port
    new = [code // 2 for code in old]
    assert exchange(virtual, weights_request(250, new[:5])) == [b"\xfa\x80"]
    assert exchange(virtual, weights_request(251, new[6:], address=6)) == [b"\xfb\x80"]
    assert exchange(virtual, weights_request(252, new)[:-1]) == []
    virtual.wait(1.01 * SILENCE_BITS / virtual.baudrate)  # or the next host's first byte would complete it
    newcomer = Board(virtual)
    assert (newcomer.status().weights_check, newcomer.status().bad_frames) == (weights_check(old), 1)
    assert newcomer.run(model.with_gain(0.4)).score.stable


def test_a_repeated_write_is_done_once_but_a_new_host_is_not_taken_for_one(board):
    first, second = ([code] * board.facts.weights for code in (1, 3))
    for codes in (first, second):
        assert exchange(board.port, weights_request(1, codes)) == [b"\x01\x80"]
    addresses = {name: address for name, address, *_ in registers(Status, board.facts.counts)}
    assert Link(board.port).read(Space.STATUS, 1, addresses["weights_check"]) == [weights_check(first)]
    Link(board.port).write(Space.WEIGHTS, second)
    assert board.status().weights_check == weights_check(second)


class BadCable:
    """Damages a share of the frames in each direction."""

    def __init__(self, port, share):
        self.port, self.share, self.rng, self.heard = port, share, random.Random(1), b""
        self.name, self.timeout, self.close = port.name, port.timeout, lambda: None

    @property
    def in_waiting(self):
        return len(self.heard)

    def write(self, wire):
        self.port.write(self._spoil(wire))

    def read(self, size):
        if size and not self.heard:
            self.heard = self._spoil(self.port.read(10_000))
        data, self.heard = self.heard[:size], self.heard[size:]
        return data

    def _spoil(self, wire):
        return damaged(wire, self.rng) if wire and self.rng.random() < self.share else wire


def test_a_bad_cable_changes_no_data(board, model):
    noisy = Board(BadCable(board.port, 0.1))
    trace, score, _ = noisy.run(model)
    assert noisy.link.retries > 3
    assert score.stable
    assert trace.commands[:, 0].tolist() == board.link.read(Space.COMMANDED, len(trace))


@contextmanager
def terminal(serve):
    """A pseudo-terminal's name. `serve` turns the bytes that arrive, often none, into those sent back."""
    pty, tty = pytest.importorskip("pty"), pytest.importorskip("tty")
    far, near = pty.openpty()
    tty.setraw(near)
    finished = threading.Event()

    def loop():
        while not finished.is_set():
            arrived = os.read(far, 4096) if select.select([far], [], [], 0.002)[0] else b""
            os.write(far, serve(arrived))

    thread = threading.Thread(target=loop)
    thread.start()
    try:
        yield os.ttyname(near)
    finally:
        finished.set()
        thread.join()
        os.close(far)
        os.close(near)


@pytest.mark.slow
def test_through_pyserial_on_a_pseudo_terminal_at_the_real_baud_rate(verilator, changed, monkeypatch):
    model = changed({"board.baud": 1_000_000, "tasks.random.samples": 1200})
    virtual = connect("sim", model.design, model).port
    assert virtual.plan.layout.interfaces.bit_clocks == 100

    def serve(arrived):
        virtual.write(arrived)
        return virtual.read(10_000) if arrived else b""

    monkeypatch.setattr("codesign.board.link._GRACE_SECONDS", 60)  # Verilator is slower than a board.
    with terminal(serve) as device, connect(device, model.design) as board:
        assert board.run(model).score.rmse < 10e-3
        assert board.link.retries == 0


@pytest.mark.parametrize(
    ("serve", "message"),
    [
        (lambda arrived: b"", "no answer from .* in 5 tries"),
        (lambda arrived: arrived, "no valid reply"),
        (lambda arrived: b"$GPGGA\r\n", "no valid reply"),
    ],
    ids=["silent", "echo", "another device"],
)
def test_a_port_without_the_board_is_an_error(model, monkeypatch, serve, message):
    monkeypatch.setattr("codesign.board.link._GRACE_SECONDS", 0.1)
    with terminal(serve) as device, pytest.raises(ToolError, match=message):
        connect(device, model.design)


def test_a_port_that_is_open_is_said_to_be_in_use():
    with (
        terminal(lambda arrived: b"") as device,
        open_serial(device, 115_200),
        pytest.raises(ToolError, match="in use by another program"),
    ):
        open_serial(device, 115_200)


def test_a_missing_port_and_one_that_goes_away(tmp_path, model):
    with pytest.raises(ToolError, match=r"cannot open the port .*No such file"):
        connect(str(tmp_path / "ttyUSB0"), model.design)
    with terminal(lambda arrived: b"") as device:
        port = open_serial(device, 115_200)
    with pytest.raises(ToolError, match="lost the port"):
        Link(port).read(Space.FACTS, 1)
    port.close()
