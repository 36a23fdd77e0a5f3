"""The keys and lamps, and the pins of a lock."""

from types import SimpleNamespace

from myhdl import always, block

from codesign.gateware.firmware.protocol import Trip
from codesign.gateware.firmware.signals import Block, LockSignals, Loop, Wire, flag

#: In the order of `lamps`' ports.
LAMPS = ("led_ready", "led_loaded", "led_running", "led_driving", "led_tripped")
KEYS = ("reset_key_n", "stop_key_n")
#: What MyHDL calls the members of `LockPins`, given as the port `lock`.
HOLD_PIN, LOCKED_PIN = LOCK_PINS = ("lock_hold_n", "lock_locked")

_NO_TRIP = int(Trip.NONE)


class LockPins:
    """`hold_n` is active low, so that a pull-up keeps it inactive with nothing connected."""

    def __init__(self) -> None:
        self.hold_n, self.locked = flag(True), flag()


@block
def key(clk: Wire, rst: Wire, pin_n: Wire, pressed: Wire) -> Block:
    """An asynchronous, active-low key, two clocks later. It reads as pressed during `rst`.

    Its bounces need no filter: stopping or resetting twice is the same as once.
    """
    metastable = flag(True)

    @always(clk.posedge)
    def synchronise() -> None:
        metastable.next = rst or not pin_n
        pressed.next = rst or metastable

    return synchronise


@block
def lock_pins(clk: Wire, rst: Wire, pins: LockPins, loop: Loop, core: LockSignals) -> Block:
    """The core's `hold` follows its pin by three clocks, but stands still from `tick` to `done`.

    The pin `locked` changes a clock after `done`, and is low whenever the actuators are at rest.
    """
    asked, busy = flag(), flag()

    @always(clk.posedge)
    def follow() -> None:
        busy.next = (busy or loop.tick) and not loop.done and not loop.reset
        if not busy and not loop.tick:
            core.hold.next = asked
        if loop.reset or not loop.live:
            pins.locked.next = 0
        elif loop.done:
            pins.locked.next = core.locked

    return follow, key(clk, rst, pins.hold_n, asked)


@block
def lamps(
    clk: Wire, status: SimpleNamespace, ready: Wire, loaded: Wire, running: Wire, driving: Wire, tripped: Wire
) -> Block:
    """Steady lamps only, because pins that toggle disturb an ADC. `ready` means that it is converting."""

    @always(clk.posedge)
    def show() -> None:
        ready.next = not status.adc_silent
        loaded.next = status.loaded
        running.next = status.running or status.holding
        driving.next = status.driving or status.holding
        tripped.next = status.trip != _NO_TRIP or status.hold_trip != _NO_TRIP

    return show
