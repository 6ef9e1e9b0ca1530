"""What the dashboard and the report say about a reconstruction."""

from spinsmith_workers.framework.guide import Guide

GUIDE = Guide(
    title="MRF reconstruction",
    method=(
        "The coils are whitened and compressed, and the series is fitted to the data in a small subspace of "
        "fingerprints. By default a total-variation prior, weighted by the measured noise, removes noise and "
        "aliasing, and each voxel gets the T1 and T2 that fit it best; the other methods are those of Mazor et al. "
        "The scan of the written maps is then simulated and compared with the data."
    ),
    first=("pulseq", "kspace", "b1_map", "b0_hz", "matrix", "regions"),
    metrics={
        "residual": ("Residual, as a share of the data", ""),
        "residual_over_noise": ("Residual over the noise", ""),
        "nmse_t1": ("Error of T1 (NMSE)", ""),
        "nmse_t2": ("Error of T2 (NMSE)", ""),
        "nmse_proton_density": ("Error of the density (NMSE)", ""),
        "median_misfit": ("Median misfit of a voxel", ""),
        "edge_fraction": ("Share of the object at the dictionary's edge", ""),
        "noise_sd": ("Noise of the data", ""),
        "iterations": ("Iterations", ""),
        "converged": ("Converged", ""),
        "virtual_coils": ("Virtual coils", ""),
        "rank": ("Rank of the subspace", ""),
        "subspace_loss": ("Energy outside the subspace", ""),
        "atoms": ("Atoms of the dictionary", ""),
        "b1_fitted": ("B1 fitted from the data", ""),
        "receiver_phase": ("Receiver's phase", ""),
        "rf_phase_sign": ("Sign of the RF phases", ""),
        "scored_voxels": ("Voxels scored", ""),
        "kspace_noise_sd": ("Noise added to the simulation", ""),
    },
)
