# The Terasic MAX 10 Plus (or NEEK). For another MAX 10 board, copy this file and set board.type to its path.
# The facts come from public projects for this board and from datasheets. None was checked on a board.
format: 1
family: max10
name: Terasic MAX 10 Plus
device: 10M50DAF484C6G     # a build turns to 10M50DAF484C6GES if Quartus knows only that
m9k_blocks: 182
multipliers: 144           # 18 x 18
oscillator: 50 MHz
clock: 100 MHz
top_baud: 3000000          # of its USB chip, taken to be an FT232R

ports:                     # the pins of a vector start at index 0
  MAX10_CLK1_50: {pins: [N5], standard: 3.3-V LVTTL}
  FPGA_RESET_n: {pins: [D9], standard: 3.3-V LVTTL}
  KEY: {pins: [T22, U22, AA22, AA21, R22], standard: 1.5 V SCHMITT TRIGGER}
  LEDR: {pins: [C2, B3, A3, C3, A4, B4, C4, B5, C5, D5], standard: 3.3-V LVTTL}
  DAC_SCLK: {pins: [B1], standard: 3.3-V LVTTL}
  DAC_SYNC_n: {pins: [B2], standard: 3.3-V LVTTL}
  DAC_DATA: {pins: [A2], standard: 3.3-V LVTTL}
  UART_RX: {pins: [E16], standard: 2.5 V, pull: up}
  UART_TX: {pins: [E15], standard: 2.5 V}
  UART_RESET_n: {pins: [D15], standard: 2.5 V}
  HOLD_n: {pins: [Y17], standard: 3.3-V LVTTL, pull: up}           # GPIO[0]
  IN_LOCK: {pins: [AA17], standard: 3.3-V LVTTL}                   # GPIO[1]

wiring:                    # the port for each signal of the firmware
  oscillator: MAX10_CLK1_50
  reset_key_n: FPGA_RESET_n
  stop_key_n: KEY[0]
  uart_rx: UART_RX
  uart_tx: UART_TX
  dac_sclk: DAC_SCLK
  dac_sync_n: DAC_SYNC_n
  dac_data: DAC_DATA
  led_ready: LEDR[0]       # LEDR 3, 5, 6, 8 and 9 lie close to the ADC's pins, and stay dark
  led_loaded: LEDR[1]
  led_running: LEDR[2]
  led_driving: LEDR[4]
  led_tripped: LEDR[7]
  lock_hold_n: HOLD_n      # these two only in a design with a lock
  lock_locked: IN_LOCK
held_high: [UART_RESET_n]  # every other unwired output is held low

adc:
  channels: [0, 0]         # of ADC1 and ADC2. 0 is the dedicated pin: ANAIN1, ANAIN2
  reference: 2.5 V
  internal_reference: false
  range: [-6.25 V, 6.25 V] # at the SMA inputs; known only for Terasic's DECA board

dac:                       # a DAC8551, to judge by the frames that Terasic's own driver sends
  range: [0 V, 2.5 V]      # at the SMA output, as the paper gives it
  timing:                  # the least times, for each supply. The first that allows board.dac_clock is used
    - {supply: 2.7 to 3.6 V, period: 50 ns, high: 13 ns, low: 22.5 ns, setup: 5 ns, hold: 4.5 ns,
       sync_high: 50 ns, frame_gap: 100 ns}
    - {supply: 3.6 to 5.5 V, period: 33 ns, high: 13 ns, low: 13 ns, setup: 5 ns, hold: 4.5 ns,
       sync_high: 33 ns, frame_gap: 100 ns}
