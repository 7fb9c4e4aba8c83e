"""Print the alerts of excitability-monitor: `python consumer.py [PORT]`.

This is an example to copy and change. It takes the secret from WEBHOOK_SECRET, and needs only
`pip install standardwebhooks`. A consumer that pages people must keep `seen` and `newest` on
disk, and write them before it answers.
"""

import os
import sys
from contextlib import suppress
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

from standardwebhooks import Webhook, WebhookVerificationError

MAX_BYTES = 20_000
seen: set[str] = set()  # A message may come twice.
newest: dict[tuple[str, str], int] = {}  # One that was resent may come after a later one.


def describe(event: dict) -> str:
    kind, data = event["type"], event["data"]
    notes = [name for name in ("simulated", "replayed") if data.get(name)]
    if datetime.fromisoformat(data["expires_at"]) < datetime.now(UTC):
        notes.append("out of date")
    if data.get("daemon_running") is False:
        notes.append("nothing is being measured")
    if kind.startswith("risk_window."):
        window = data["patient"], data["model"]
        newest[window] = max(newest.get(window, 0), data["alert"])
        if data["alert"] < newest[window]:
            notes.append("superseded")
        if data["state"] in ("no_data", "learning"):
            notes.append("risk unknown: no all-clear")
    return " ".join(
        [event["timestamp"], data.get("patient", "-"), kind, *map("[{}]".format, notes)]
    )


class Handler(BaseHTTPRequestHandler):
    timeout = 10
    webhook: Webhook

    def do_POST(self) -> None:
        try:
            size = min(max(int(self.headers.get("content-length", 0)), 0), MAX_BYTES)
            event = self.webhook.verify(self.rfile.read(size), dict(self.headers))
        except (WebhookVerificationError, ValueError):
            self.send_error(401)
            return
        if self.headers["webhook-id"] not in seen:
            print(describe(event), flush=True)
            seen.add(self.headers["webhook-id"])
        self.send_response(204)
        self.end_headers()

    def log_request(self, code: object = "-", size: object = "-") -> None:
        """Log errors only."""


if __name__ == "__main__":
    Handler.webhook = Webhook(os.environ.get("WEBHOOK_SECRET") or sys.exit("Set WEBHOOK_SECRET."))
    port = int(sys.argv[1]) if sys.argv[1:] else 8765
    with HTTPServer(("127.0.0.1", port), Handler) as server, suppress(KeyboardInterrupt):
        print(f"Listening on http://127.0.0.1:{server.server_port}/", flush=True)
        server.serve_forever()
