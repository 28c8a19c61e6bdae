import os
import signal

import pytest

from rca_photutils._base.atomic import atomic_path
from rca_photutils._base.workers import Workers
from rca_photutils._cli import _tidy_termination
from rca_photutils._joint.store import open_store

pytestmark = pytest.mark.skipif(not hasattr(signal, "SIGHUP"), reason="needs POSIX signals")


@pytest.fixture
def hangup():
    before = signal.getsignal(signal.SIGHUP)
    yield lambda handler: signal.signal(signal.SIGHUP, handler)
    signal.signal(signal.SIGHUP, before)


def test_a_closed_terminal_leaves_no_half_written_output(tmp_path, hangup):
    hangup(lambda *_: None)
    with pytest.raises(SystemExit), _tidy_termination(), atomic_path(tmp_path / "a", False) as path:
        path.write_text("half")
        os.kill(os.getpid(), signal.SIGHUP)
    assert not list(tmp_path.iterdir())


def test_nohup_is_heeded(hangup):
    hangup(signal.SIG_IGN)
    with _tidy_termination():
        assert signal.getsignal(signal.SIGHUP) == signal.SIG_IGN


def test_the_waiting_frames_have_no_file_that_could_be_left(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with open_store(1, 1, None) as store:
        store.save(0, b"pixels")
        assert store.workers == Workers()
        assert not list(tmp_path.iterdir())
