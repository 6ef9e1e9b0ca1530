# An RF shim on a slice-selective pulse, as a Pulseq file (pulse.seq) and a line for the console (shim.txt).
# For a shim or a parallel-transmit pulse that Spinsmith designed or evaluated, `spinsmith export RESULT_FOLDER`
# writes this spec for you, with the result's check.npz, so that the file is simulated and its limits checked.
kind: ptx-export
name: A shim for the scanner

weights:                   # or {file: shim.npz}; for a pulse, `pulse: {file: pulse.npz}`
  magnitude: [1.2, 0.9, 1.4, 1.1, 1.3, 0.8, 1.5, 1.0]
  phase_deg: [0, -40, -95, -130, 175, 140, 85, 50]
b1_unit: relative          # with uT/V or nT/V, add reference_voltage_v

excitation: {flip_deg: 30, duration_ms: 2, slice_thickness_mm: 5, tr_ms: 20}
slice_positions_mm: [-10, 0, 10]

scanner:                   # state your own scanner's
  max_gradient_mt_per_m: 40
  max_slew_t_per_m_per_s: 150
  phase_sign: 1
  channel_order: [1, 2, 3, 4, 5, 6, 7, 8]
  gradient_axes: [x, y, z]
