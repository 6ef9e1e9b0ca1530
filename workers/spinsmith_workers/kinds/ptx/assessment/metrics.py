"""The names and units of the metrics that shims and pulses share."""

DRIVE_METRICS = {
    "nrmse": ("RMS error over the target (NRMSE)", ""),
    "left_out_nrmse": ("NRMSE to expect on a new subject", ""),
    "worst_left_out_nrmse": ("Worst NRMSE on a subject that was left out", ""),
    "cov": ("Coefficient of variation", ""),
    "min_over_mean": ("Weakest voxel over the mean", ""),
    "circular_nrmse": ("NRMSE of the circularly polarised mode", ""),
    "default_mode_nrmse": ("NRMSE of the coil's default mode", ""),
    "peak_drive_v": ("Highest amplitude of a channel", "V"),
    "voxels": ("Voxels that count", ""),
}
