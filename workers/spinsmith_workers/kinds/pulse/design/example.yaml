# A refocusing pulse for three slices at once, with the least RF power that 4 ms allow.
kind: pulse-design
name: Three slices for a spin echo
objective: power            # or duration, for the shortest pulse
pulse_type: refocusing      # or inversion, or excitation with a flip_deg
max_duration_ms: 4

slice_count: 3              # or slice_centres_mm: [-31, 2, 27]
slice_spacing_mm: 30
slice_thickness_mm: 3
min_slice_width_mm: 2.8     # without these two, the widths drift to whatever is cheapest
max_slice_width_mm: 3.2

max_in_slice_error: 0.03
max_out_of_slice_error: 0.02
max_phase_error_rad: 0.02   # null leaves the phase free

max_b1_ut: 18
max_gradient_mt_per_m: 40
max_slew_t_per_m_per_s: 150

# guard_mm: 40              # keeps ghost slices away from beyond the field of view
# robustness: {b1_scale: [0.95, 1.05], gradient_delay_us: [-2, 2]}

starts: 6                   # without these two, the search is wider and takes longer
generations: 0
