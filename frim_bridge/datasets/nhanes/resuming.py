"""A downloader for pooch that goes on from where an earlier try broke off."""

from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

import requests
from filelock import FileLock
from tqdm import tqdm

TIMEOUT_SECONDS, PIECE_BYTES = 30, 1 << 16


@dataclass(frozen=True)
class Resuming:
    """What has come so far is kept in `partial`. Beside it is the server's tag of that version of the file."""

    partial: Path
    progress: bool

    def __call__(self, url: str, output_file: str, _: object) -> None:
        tag = self.partial.with_suffix(".tag")
        with FileLock(self.partial.with_suffix(".lock")):
            self._complete(url, tag)
            self.partial.replace(output_file)
            tag.unlink()

    def _complete(self, url: str, tag: Path) -> None:
        version = tag.read_text() if tag.exists() and self.partial.exists() else ""
        held, headers = self.partial.stat().st_size if version else 0, {"Accept-Encoding": "identity"}
        if held:
            # If the file has changed since, the server sends all of it. One byte is asked for twice, so some is left.
            headers |= {"Range": f"bytes={held - 1}-", "If-Range": version}
        with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as answer:
            answer.raise_for_status()
            start = held - 1 if answer.status_code == HTTPStatus.PARTIAL_CONTENT else 0
            length = answer.headers.get("Content-Length")
            total = start + int(length) if length and "Content-Encoding" not in answer.headers else None
            with (
                self.partial.open("ab") as file,
                tqdm(total=total, initial=start, unit="B", unit_scale=True, disable=not self.progress) as bar,
            ):
                file.truncate(start)
                etag = answer.headers.get("ETag", "W/")
                tag.write_text(answer.headers.get("Last-Modified", "") if etag.startswith("W/") else etag)
                for piece in answer.iter_content(PIECE_BYTES):
                    bar.update(file.write(piece))
        if total is not None and self.partial.stat().st_size < total:
            raise ConnectionError("the connection closed early")
