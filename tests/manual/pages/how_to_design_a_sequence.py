from tests.manual.pages.sequence_files import metrics_of

PICTURES = {"design-trial.png": "design/trial_t2.png"}


def check(folder):
    brain, heart = metrics_of(folder / "design"), metrics_of(folder / "heart")
    assert brain["rms_t2_percent"] < brain["standard_rms_t2_percent"]
    assert brain["relative_rf_power"] > 1
    assert heart["pulses"] == 4 * 32
    assert all(each["echo_time_ms"] for each in heart["protocol"]["preparations"][1:])
