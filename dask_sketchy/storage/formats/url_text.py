"""The text of a URL: the links of its chain, and the secrets that must never be shown."""

import logging
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import fsspec

CACHES = ("simplecache", "filecache", "blockcache", "cached")

_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")


class Chain(NamedTuple):
    """A URL cut around the link that names the file: `simplecache::`, `zip://a.h5` and `::s3://bucket/b.zip`."""

    caches: str
    link: str
    container: str

    @classmethod
    def of(cls, url: str) -> "Chain":
        caches = re.match(rf"(({'|'.join(CACHES)})(://)?::)*", url)
        start = caches.end() if caches else 0
        link = re.split(r"::(?![^\[]*\])", url[start:])[0]  # an IPv6 address has colons too
        return cls(url[:start], link, url[start + len(link) :])

    @property
    def is_web(self) -> bool:
        return self.link.startswith(("http://", "https://"))

    def with_link(self, link: str) -> str:
        return self.caches + link + self.container


def is_url(text: str) -> bool:
    if re.match(r"([\w+-]+::)*[A-Za-z][\w+-]+://", text):
        return True
    return "::" in text and text.partition("::")[0] in fsspec.available_protocols()


def redact(text: str) -> str:
    """`text` without the user names, passwords and queries of the URLs in it."""
    return _QUERY.sub(r"\1", _CREDENTIALS.sub("", text))


def scrub(message: str, url: str, options: Mapping[str, Any]) -> str:
    """A server's or a library's message, without anything secret from this URL and its options."""
    given = [*_strings(options), *re.findall(r"://[^/:]*:([^/]*)@", url), *url.split("?")[1:]]
    for secret in sorted(given, key=len, reverse=True):
        message = message.replace(secret, "***") if len(secret) > 3 else message
    return redact(message)


def redact_logs() -> None:
    for logger in ("fsspec", "fsspec.http", "fsspec.cached", "fsspec.reference", "tar"):
        logging.getLogger(logger).addFilter(_redact_record)


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args, record.exc_info = redact(record.getMessage()), (), None
    return True


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from (value, *value.split()[1:])  # a server may echo the token of "Bearer token"
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)
