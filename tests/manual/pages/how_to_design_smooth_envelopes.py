from tests.manual.pulses_and_shims import metrics_of

PICTURES = {"envelope.png": "disc/maps.png"}


def check(folder):
    disc = metrics_of(folder / "disc")
    assert disc["converged"]
    assert disc["nrmse"] < 0.25
