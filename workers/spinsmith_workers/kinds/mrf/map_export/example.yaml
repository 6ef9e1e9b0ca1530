# A reconstruction's maps for other programs: BIDS, DICOM, and synthetic T1-weighted, T2-weighted and FLAIR images.
# For maps that Spinsmith reconstructed, `spinsmith export RESULT_FOLDER --set subject=01` writes this spec for you.
kind: map-export
name: A brain slice for other programs

phantom: true              # the packaged slice; or, in its place, a reconstruction's files:
# maps: {file: maps.npz}
# geometry: {file: t1_ms.nii.gz}

subject: "01"
session: baseline
outputs: [bids, dicom, synthetic]
field_strength_t: 3

t1_weighted: {tr_ms: 500, te_ms: 10}
t2_weighted: {tr_ms: 4500, te_ms: 90}
flair: {tr_ms: 12000, te_ms: 90}   # without ti_ms, it nulls the fluid in the maps

# To join a study in your archive, copy these from one of its images:
# dicom: {patient_id: "12345", study_uid: 1.2.3.4, frame_of_reference_uid: 1.2.3.5}
