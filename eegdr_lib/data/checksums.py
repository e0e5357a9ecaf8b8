"""Recordings are known by their content, wherever they lie."""

from pathlib import Path

from eegdr_lib import cache, storage
from eegdr_lib.data.recording import Recording
from eegdr_lib.engine import progress


def content_fingerprints(recordings: list[Recording], study: Path) -> dict[str, list[str]]:
    """Per recording, of its files' bytes. A file is read again only if its size or time changed."""
    memo_path = study / "cache/checksums.json"
    memo = storage.read_json(memo_path, {})
    result = {}
    for recording in progress(recordings, "checksums"):
        keys = {}
        for path in recording.files:
            stat = path.stat()
            keys[path] = cache.key(str(path), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
            if keys[path] not in memo:
                memo[keys[path]] = storage.file_fingerprint(path)
        result[recording.file] = sorted(memo[key] for key in keys.values())
    storage.write_json(memo_path, memo)
    return result
