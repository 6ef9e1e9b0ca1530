# Simulate a fingerprinting scan of a brain slice, and reconstruct its T1, T2 and proton-density maps.
kind: mrf-reconstruction
name: Simulated brain scan
method: subspace-tv        # or matched-filter, blip, mbir, flor, flor-ii
matrix: [128, 128]

# For a scan of your own, these two take the place of `matrix`, `simulation`, `trajectory` and `schedule`:
#   pulseq: {file: sequence.seq}
#   kspace: {file: scan.dat}                    # Siemens raw data, ISMRMRD, or an array (readouts, coils, samples)
#   b1_map: {file: b1.nii.gz}                   # if you have it; likewise b0_hz
simulation:
  coils: 4
  snr_db: 50
  phase: {edge_rad: 3}     # the object's phase at the edge of the image
trajectory:
  spiral: {arms: 24, centre_arms: 12, edge_arms: 24}

schedule:
  pulses: 500              # of the standard schedule; or, from a design:
  # flip_deg: {file: schedule.csv}
  # phase_deg: {file: schedule.csv}
  # tr_ms: {file: schedule.csv}
  # te_ms: {file: schedule.csv}

dictionary:
  t1_ms: ["100:20:2000", "2100:100:4000"]
  t2_ms: ["10:2:100", "110:10:200", "250:50:500", "600:200:3000"]
