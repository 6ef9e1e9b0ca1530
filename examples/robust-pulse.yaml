# A refocusing pulse for two slices that keeps its tolerances when B1 is 5% off.
# Run it without `robustness` too, and compare the reports' maps of sensitivity.
kind: pulse-design
name: Two slices at any B1 within 5%
max_duration_ms: 4
slice_count: 2
slice_spacing_mm: 20
slice_thickness_mm: 4
robustness: {b1_scale: [0.95, 1.05]}
