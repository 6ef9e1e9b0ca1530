from tests.manual.pulses_and_shims import metrics_of

PICTURES = {"pulse-waveforms.png": "two-slices/waveforms.png", "pulse-body.png": "two-slices/body.png"}


def check(folder):
    design, export = metrics_of(folder / "two-slices"), metrics_of(folder / "scan")
    assert design["power_100ut2_ms"] < design["start_power_100ut2_ms"]
    assert design["ghost"] <= 0.025
    assert design["amplifier_ghost"] <= 0.04
    assert export["tolerance_share"] < 1
    assert (folder / "scan/pulse.seq").exists()
