# The ULX3S, with a Digilent Pmod AD1 and one or two Pmod DA3 on the header J1.
# The facts come from its constraint file and schematic, and from datasheets. None was checked on a board.
format: 1
family: ulx3s
name: ULX3S
device: LFE5U-85F-6BG381C
multipliers: 156           # 18 x 18
ram_blocks: 208            # of 18 kbit
oscillator: 25 MHz
clock: 50 MHz
programmer: ulx3s          # openFPGALoader's name for the board
top_baud: 3000000          # of its FT231X

ports:                     # the pins of a vector start at index 0. The ESP32's L2 and F1 are added, unless used here
  clk_25mhz: {pins: [G2], standard: LVCMOS33}
  btn_power_n: {pins: [D6], standard: LVCMOS33, pull: up}
  btn_fire1: {pins: [R1], standard: LVCMOS33, pull: down}
  led: {pins: [B2, C2, C1, D2, D1, E2, E1, H3], standard: LVCMOS33}
  ftdi_txd: {pins: [M1], standard: LVCMOS33, pull: up}
  ftdi_rxd: {pins: [L4], standard: LVCMOS33}
  ad1_control: {pins: [B9, B11], standard: LVCMOS33}               # GP3, GP0: Pmod pins 1 and 4
  ad1_data: {pins: [A9, A10], standard: LVCMOS33, pull: up}        # GP2, GP1: Pmod pins 2 and 3
  da3_first: {pins: [C4, A2, A4, A6], standard: LVCMOS33}          # GP10 to GP7: Pmod pins 1 to 4
  da3_second: {pins: [B4, B1, A5, B6], standard: LVCMOS33}         # GN10 to GN7
  hold_n: {pins: [C8], standard: LVCMOS33, pull: up}               # GP5
  in_lock: {pins: [C6], standard: LVCMOS33}                        # GP6

# Each GP pin with the GN pin beside it. `board.swap_rows: true` exchanges them.
pairs: [[B9, C10], [A9, B10], [A10, A11], [B11, C11], [C4, B4], [A2, B1], [A4, A5], [A6, B6]]

wiring:                    # the port for each signal of the firmware. Each DA3's LDAC is held low
  oscillator: clk_25mhz
  reset_key_n: btn_power_n
  stop_key_n: btn_fire1
  uart_rx: ftdi_txd
  uart_tx: ftdi_rxd
  adc_cs_n: ad1_control[0]
  adc_sclk: ad1_control[1]
  adc_data_1: ad1_data[0]
  adc_data_2: ad1_data[1]
  dac_sync_n_1: da3_first[0]
  dac_data_1: da3_first[1]
  dac_sclk_1: da3_first[3]
  dac_sync_n_2: da3_second[0]
  dac_data_2: da3_second[1]
  dac_sclk_2: da3_second[3]
  led_ready: led[0]
  led_loaded: led[1]
  led_running: led[2]
  led_driving: led[3]
  led_tripped: led[4]
  lock_hold_n: hold_n      # these two only in a design with a lock
  lock_locked: in_lock
inverted: [stop_key_n]     # this key is high when pressed

adc:                       # two AD7476A, whose reference is their supply
  range: [0 V, 3.3 V]
  timing: {period: 50 ns, cs_setup: 10 ns, access: 40 ns, quiet: 86 ns}
  wiring_delay: 25 ns      # allowed for the clock's way out and the data's way back

dac:                       # an AD5541A. But for the period, its times were not found, so these are generous
  range: [0 V, 2.5 V]
  timing:
    - {supply: 3.3 V, period: 20 ns, high: 20 ns, low: 20 ns, setup: 20 ns, hold: 20 ns,
       sync_high: 40 ns, frame_gap: 60 ns}
