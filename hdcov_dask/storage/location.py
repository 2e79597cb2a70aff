"""A path or URL with its credentials, which nothing shown or stored may reveal."""

from __future__ import annotations

import os
import random
import re
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import parse_qsl, unquote

import fsspec

from hdcov_dask.errors import DataError, require

T = TypeVar("T")

RETRY_DELAYS = (0.05, 0.2, 0.8, 3.0)
_USER_INFO = re.compile(r"(?<=://)([^/@]*|[^/@:]*:[^@]*)@")
_HARMLESS_OPTIONS = {"endpoint_url", "region_name", "mode", "profile"}
# Asking again cannot mend these.
PERMANENT = (
    DataError,
    FileExistsError,
    FileNotFoundError,
    IsADirectoryError,
    NotADirectoryError,
    PermissionError,
)


def is_transient(error: Exception) -> bool:
    if isinstance(error, PERMANENT) or "Credentials" in type(error).__name__:
        return False
    family = type(error).__module__.partition(".")[0]
    return isinstance(error, OSError) or family in ("aiohttp", "botocore", "aiobotocore")


def retry_delays() -> Iterator[float]:
    # Jitter keeps throttled workers from returning together.
    return (delay * random.uniform(0.5, 1.5) for delay in RETRY_DELAYS)


def retrying(action: Callable[[], T]) -> T:
    """Run an action that is safe to repeat, waiting out passing failures."""
    for delay in retry_delays():
        try:
            return action()
        except Exception as error:
            if not is_transient(error):
                raise
        time.sleep(delay)
    return action()


@dataclass(frozen=True, repr=False)
class Location:
    """Where a file or store is. ``str`` and ``repr`` are safe to show."""

    url: str
    options: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, where: Any, options: Mapping[str, Any] | None = None) -> Location:
        if isinstance(where, Location):
            return where
        if not isinstance(where, str | os.PathLike):
            raise DataError(f"Expected a path or URL, not {type(where).__name__}.")
        url, settings = os.fspath(where).removeprefix("file://"), dict(options or {})
        if "://" not in url:
            # Workers may have another working directory.
            return cls(os.path.abspath(Path(url).expanduser()))  # noqa: PTH100
        if url.startswith(("s3://", "s3a://")):
            require("s3fs", "s3", "Reading s3:// URLs")
            if login := _USER_INFO.search(url):
                key, _, secret = login[1].partition(":")
                settings |= {"key": unquote(key), "secret": unquote(secret)}
                url = _USER_INFO.sub("", url, count=1)
        return cls(url.rstrip("/"), settings)

    def __str__(self) -> str:
        return self.url if self.is_local else _USER_INFO.sub("", self.url).partition("?")[0]

    __repr__ = __str__

    def __truediv__(self, name: str) -> Location:
        base, mark, query = (self.url, "", "") if self.is_local else self.url.partition("?")
        return Location(f"{base}/{name}{mark}{query}", self.options)

    def sibling(self, purpose: str) -> Location:
        """An unused name beside this one."""
        parent, _, name = self.url.rpartition("/")
        return Location(f"{parent}/.{name}.{purpose}-{uuid.uuid4().hex[:8]}", self.options)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return str(self).rpartition("/")[2]

    @property
    def fs(self) -> Any:
        return self._resolve()[0]

    @property
    def path(self) -> str:
        return self._resolve()[1]

    def _resolve(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        # Cached listings would hide what other writers have done since.
        return fsspec.url_to_fs(self.url, **({"use_listings_cache": False} | self.options))

    def open(self) -> IO[bytes]:
        return Path(self.url).open("rb") if self.is_local else self.fs.open(self.path, "rb")

    def exists(self) -> bool:
        # fsspec's own `exists` answers False to some failures.
        try:
            retrying(lambda: self.fs.info(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    def read(self) -> bytes | None:
        """The file's bytes, or None if there is no such file."""
        try:
            return retrying(lambda: self.fs.cat_file(self.path))
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, content: bytes, *, exclusive: bool = False) -> None:
        """Write a whole file or nothing. With ``exclusive``, raise FileExistsError if it exists."""
        if not self.is_local:
            mode = "create" if exclusive else "overwrite"
            try:
                retrying(lambda: self.fs.pipe_file(self.path, content, mode=mode))
            except FileExistsError:
                # A retry may have met its own first attempt, whose answer was lost.
                if self.read() != content:
                    raise
            return
        draft = Path(self.sibling("partial").url)
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            (os.link if exclusive else os.replace)(draft, self.url)
        finally:
            draft.unlink(missing_ok=True)

    def remove(self) -> None:
        if self.exists():
            retrying(lambda: self.fs.rm(self.path, recursive=True))

    def files(self) -> dict[str, str | None]:
        """Every file below, by relative name, with a stamp that changes when it is rewritten."""
        fs, root = self._resolve()
        found = retrying(lambda: fs.find(root, detail=True))
        return {name[len(root) :].lstrip("/"): _stamp(info) for name, info in found.items()}

    def stamp(self) -> str | None:
        """Names this file as it is now. None if the storage does not show when it is rewritten."""
        stamp = _stamp(retrying(lambda: self.fs.info(self.path)))
        return stamp and f"{self}:{stamp}"

    def scrub(self, text: str) -> str:
        """Blank out of a third party's message anything that may be a secret."""
        secrets = {*_secrets_in_url(self.url), *_secrets_in_options(self.options)}
        text = text.replace(self.url, str(self))
        for secret in sorted(secrets, key=len, reverse=True):
            if len(secret) >= 4:
                text = text.replace(secret, "***")
        return text

    @contextmanager
    def explaining(self, verb: str = "read") -> Iterator[None]:
        """Turn the failures of file systems and format libraries into one clear error."""
        try:
            yield
        except (DataError, MemoryError):
            raise
        except Exception as error:
            cause = self.scrub(f"{error}" or type(error).__name__)
            if "NoCredentials" in type(error).__name__:
                cause = (
                    "no credentials were found. For a public bucket use --anonymous "
                    "(storage_options={'anon': True})"
                )
            elif isinstance(error, PermissionError):
                cause = f"access was denied ({cause})"
            elif isinstance(error, FileNotFoundError):
                cause = f"it was not found ({cause})"
            # No chaining: the original may quote credentials.
            raise DataError(f"Cannot {verb} {self}: {cause.rstrip('.')}.") from None


def _stamp(info: Mapping[str, Any]) -> str | None:
    marks = ("ETag", "etag", "md5Hash", "mtime", "LastModified", "created")
    mark = next((info[name] for name in marks if info.get(name) is not None), None)
    return None if mark is None else f"{info.get('size')}:{mark}"


def _secrets_in_url(url: str) -> Iterator[str]:
    for login in _USER_INFO.findall(url):
        yield from (login, *login.split(":"), *unquote(login).split(":"))
    if "://" in url and (query := url.partition("?")[2]):
        yield query
        yield from (value for _, value in parse_qsl(query))
        yield from (part.partition("=")[2] for part in query.split("&"))


def _secrets_in_options(value: Any, key: str = "") -> Iterator[str]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _secrets_in_options(item, name)
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _secrets_in_options(item, key)
    elif isinstance(value, str):
        yield from _secrets_in_url(value)
        if key not in _HARMLESS_OPTIONS:
            yield value
