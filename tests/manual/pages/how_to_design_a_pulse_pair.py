from tests.manual.pulses_and_shims import metrics_of

PICTURES = {"pulse-pair.png": "pair/echoes.png"}


def check(folder):
    pair = metrics_of(folder / "pair")
    assert pair["last_echo"] > pair["first_echo"] > 0.8
    assert pair["band_spread"] < 0.01
    assert (folder / "pair/refocusing.npz").exists()
