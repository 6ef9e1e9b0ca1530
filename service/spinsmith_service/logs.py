"""The service's log: JSON lines for machines, or plain lines on a terminal."""

import json
import logging
import sys
from datetime import UTC, datetime

_CONTEXT = "job", "campaign", "traceback"


class Formatter(logging.Formatter):
    """One record, with the job or campaign that it is about."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC)
        context = {name: value for name in _CONTEXT if (value := getattr(record, name, None))}
        if record.exc_info:
            context["traceback"] = self.formatException(record.exc_info)
        level, message = record.levelname.lower(), record.getMessage()
        if self._as_json:
            stamp = time.isoformat(timespec="milliseconds")
            return json.dumps({"time": stamp, "level": level, "message": message, **context})
        traceback = context.pop("traceback", "")
        about = "".join(f" {name}={value}" for name, value in context.items())
        printable = "".join(c if c.isprintable() else " " for c in message)
        return f"{time.astimezone():%H:%M:%S} {level:7} {printable}{about}\n{traceback}".rstrip()


def log_to_stderr(log_format: str) -> None:
    """Send the records of Spinsmith, and the warnings of everything else, to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(Formatter(not sys.stderr.isatty() if log_format == "auto" else log_format == "json"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    for package in "spinsmith", "spinsmith_service", "spinsmith_workers":
        logging.getLogger(package).setLevel(logging.INFO)
