"""What a user sees of a `Detector`."""

import inspect

import dmlib


def test_the_signature_of_a_detector_can_be_read():
    assert len(str(inspect.signature(dmlib.Detector))) < 800
