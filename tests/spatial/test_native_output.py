import os

from macaqueprep.spatial.native_output import native_output_to_log


def test_native_output_stays_off_the_terminal(capfd):
    with native_output_to_log():
        os.write(1, b"optimiser chatter")
    os.write(1, b"ours")
    assert capfd.readouterr().out == "ours"
