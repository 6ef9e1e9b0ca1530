"""Siemens' pulse files, as the programs that write them space them."""

import numpy as np
import pytest

from spinsmith_workers.formats import read_array

SAMPLES = np.array([[0.25, 3.14], [1.0, 0.0], [0.5, -1.5], [0.125, 0.0]])
HEADERS = [
    "",
    "PULSENAME:\tlab.sinc_2560\nCOMMENT:\t4 lobes; 2.56 ms, 90\nREFGRAD:\t1.8\nMINSLICE:\t1\nAMPINT:\t1.5\n\n",
    "PULSENAME: a\r\nCOMMENT:\r\nREFGRAD: 1\r\nMAXSLICE: 400.0\r\n\t\r\n",
    "; made in 2024, version 2\n# by us\nPULSENAME:a\nREFGRAD:1\nAMPINT:4\n",
]


@pytest.mark.parametrize("header", HEADERS)
@pytest.mark.parametrize(
    "row",
    [
        "{} {} ; ({})\n",
        "{}\t{}\t; ({})\r\n",
        "  {:.6e}   {:9.5f};({:3d})  \n",
        "{}\t {}\t;\t({})\t\n",
    ],
)
def test_the_samples_are_read_whatever_the_header_and_the_spacing(header, row):
    data = (header + "".join(row.format(*sample, n) for n, sample in enumerate(SAMPLES))).encode()
    assert np.transpose([read_array("a.pta", data, key) for key in "12"]) == pytest.approx(SAMPLES)


@pytest.mark.parametrize("row", ["{} {}\n", "{}\t{};\n", "{} {} ; {}\n", "{} {} ; sample {} of 4\n"])
def test_under_the_header_any_comment_or_none_will_do(row):
    data = (HEADERS[1] + "".join(row.format(*sample, n) for n, sample in enumerate(SAMPLES))).encode()
    assert read_array("a.pta", data, None) == pytest.approx(SAMPLES)
