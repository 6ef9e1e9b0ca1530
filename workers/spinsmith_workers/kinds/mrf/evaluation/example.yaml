# Score a fingerprinting schedule on the packaged brain slice and spiral, beside the standard schedule.
kind: sequence-evaluation
name: Two lobes at a constant TR
schedule:
  # For your own: flip_deg: {file: schedule.csv}, and likewise tr_ms, phase_deg and te_ms.
  flip_deg: [ 4,  6,  8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30, 32, 34, 36, 38, 40, 42, 44, 46, 48, 50,
             50, 48, 46, 44, 42, 40, 38, 36, 34, 32, 30, 28, 26, 24, 22, 20, 18, 16, 14, 12, 10,  8,  6,  4,
              4,  7, 10, 13, 16, 19, 22, 25, 28, 31, 34, 37, 40, 43, 46, 49, 52, 55, 58, 61, 64, 67, 70, 73,
             73, 70, 67, 64, 61, 58, 55, 52, 49, 46, 43, 40, 37, 34, 31, 28, 25, 22, 19, 16, 13, 10,  7,  4]
  tr_ms: 20
te_ms: 2
phantom:
  phase: {edge_rad: 12.566, direction_deg: 0}
