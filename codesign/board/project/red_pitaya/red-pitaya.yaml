# The Red Pitaya STEMlab 125-14.
# The facts come from the maker's constraints and from public projects. None was checked on a board.
format: 1
family: red_pitaya
name: Red Pitaya STEMlab 125-14
device: xc7z010clg400-1
multipliers: 80            # 25 x 18
ram_blocks: 120            # of 18 kbit
oscillator: 125 MHz
clock: 125 MHz

ports:                     # the pins of a vector start at index 0
  adc_clk_i: {pins: [U18, U19], standard: DIFF_HSTL_I_18}          # P, N
  adc_a_i: {pins: [Y17, W16, Y16, W15, W14, Y14, W13, V12, V13, T14, T15, V15, T16, V16], standard: LVCMOS18}
  adc_b_i: {pins: [R18, P16, P18, N17, R19, T20, T19, U20, V20, W20, W19, Y19, W18, Y18], standard: LVCMOS18}
  adc_cdcs_o: {pins: [V18], standard: LVCMOS18}                    # the ADC's duty-cycle stabiliser
  adc_clk_o: {pins: [N20, P20], standard: LVCMOS18}                # a clock for the ADC, which is not used
  dac_dat_o: {pins: [M19, M20, L19, L20, K19, J19, J20, H20, G19, G20, F19, F20, D20, D19], standard: LVCMOS33}
  dac_wrt_o: {pins: [M17], standard: LVCMOS33}
  dac_sel_o: {pins: [N16], standard: LVCMOS33}
  dac_clk_o: {pins: [M18], standard: LVCMOS33}
  dac_rst_o: {pins: [N15], standard: LVCMOS33}
  led_o: {pins: [F16, F17, G15, H15, K14, G14, J15, J14], standard: LVCMOS33}
  dio_p_i: {pins: [G17, H16], standard: LVCMOS33, pull: up}        # DIO0_P and DIO1_P: pins 3 and 5 of E1
  hold_n_i: {pins: [J18], standard: LVCMOS33, pull: up}            # DIO2_P: pin 7 of E1
  locked_o: {pins: [K17], standard: LVCMOS33}                      # DIO3_P: pin 9 of E1

wiring:                    # the port for each signal of the firmware
  oscillator: adc_clk_i
  stop_key_n: dio_p_i[0]   # a switch to ground
  reset_key_n: dio_p_i[1]
  adc_1: adc_a_i
  adc_2: adc_b_i
  dac_data: dac_dat_o
  dac_write: dac_wrt_o
  dac_select: dac_sel_o
  dac_clock: dac_clk_o
  dac_reset: dac_rst_o
  led_ready: led_o[0]
  led_loaded: led_o[1]
  led_running: led_o[2]
  led_driving: led_o[3]
  led_tripped: led_o[4]
  lock_hold_n: hold_n_i    # these two only in a design with a lock
  lock_locked: locked_o
held_high: [adc_cdcs_o, "adc_clk_o[1]"]  # every other unwired output is held low

adc:                       # an LTC2145-14
  range: [-1 V, 1 V]
  jumpers: {lv: [-1 V, 1 V], hv: [-20 V, 20 V]}                    # board.inputs chooses
  input_delay: 3.4 ns      # the most from its clock to its data, as in the maker's constraints

dac:                       # an AD9767
  range: [-1 V, 1 V]       # into 50 Ohm
