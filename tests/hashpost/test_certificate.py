import pytest

from hashpost.daemon import certificate
from hashpost.settings import Settings


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("which", [0, 1])
def test_no_bad_bit_in_a_generated_pair_keeps_the_daemon_from_starting(tmp_path, which):
    settings = Settings(data_dir=tmp_path)
    pair = certificate.files(settings)
    good = [path.read_bytes() for path in pair]
    assert [path.read_bytes() for path in certificate.files(settings)] == good
    for at, byte in enumerate(good[which]):
        pair[1 - which].write_bytes(good[1 - which])
        pair[which].write_bytes(good[which][:at] + bytes([byte ^ 1 << at % 3]) + good[which][at + 1 :])
        assert certificate.server_options(*certificate.files(settings)).getContext()
