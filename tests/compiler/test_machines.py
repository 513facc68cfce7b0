"""Machine code on processors and systems other than this one."""

from sthybrid.compiler import disk_cache


def test_the_cache_tells_processors_apart_by_their_features(tmp_path, monkeypatch):
    monkeypatch.setenv("STHYBRID_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(disk_cache, "_machine", disk_cache._machine.__wrapped__)

    def code_on(features, made):
        monkeypatch.setattr(disk_cache, "processor", lambda: ("a name", features))
        return disk_cache.data_through("a key", lambda: made)

    assert [code_on("+fma", 1), code_on("-fma", 2), code_on("+fma", 3)] == [1, 2, 1]
