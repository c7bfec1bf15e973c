"""The cache of compiled loops is never needed."""

import errno
import os

from subunits.kernels.compiling import compiled


def test_a_loop_runs_where_its_cache_is_full(monkeypatch, tmp_path):
    def full(*_):
        tried.append(True)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def double(x):
        return 2 * x

    tried = []
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(os, "replace", full)
    assert compiled(double)(3) == 6 and tried
