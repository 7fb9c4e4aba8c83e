"""Send the demo's alerts to the consumer that `--webhook` names, and to no endpoint of the site."""

from dataclasses import replace

from monitor.alerts.endpoints import Endpoint, check_url, read_secret
from monitor.alerts.messages import alert_message
from monitor.alerts.posting import post, wait_s
from monitor.core.clock import Clock
from monitor.core.errors import InputError
from monitor.service.webhooks.health import Undelivered
from monitor.store.alerts import whole_outbox
from monitor.store.database import Store
from monitor.store.patients import Patient

_PATIENCE_S = 45.0  # Since the last success.
_LONGEST_WAIT_S, _REFUSALS = 3.0, 10


def demo_endpoint(url: str | None, secret: str | None) -> Endpoint | None:
    """Check `--webhook` and `--secret`, and send nothing. Give None if neither was given."""
    if url is None and secret is None:
        return None
    if url is None or secret is None:
        raise InputError(
            "Give --webhook and --secret together. `excitability webhooks secret` makes a secret."
        )
    checked = check_url(url, "--webhook", "Use https://, or a consumer on this computer.")
    return Endpoint("--webhook", checked, (read_secret(secret, "--secret"),))


def send_stored(
    store: Store, patient: Patient, endpoint: Endpoint, clock: Clock
) -> tuple[int, list[Undelivered]]:
    """Send all of a patient's alerts in order, replayed ones too.

    Give the number that were delivered, and the others.
    """
    with store.reading() as connection:
        alerts = whole_outbox(connection, patient)
    messages = [alert_message(alert) for alert in alerts if alert["type"] in endpoint.events]
    left, error = [], None
    deadline_s = clock.uptime() + _PATIENCE_S
    for message in messages:
        attempts = refusals = 0
        while (time_s := deadline_s - clock.uptime()) > 0:
            hurried = replace(endpoint, timeout_s=min(endpoint.timeout_s, max(round(time_s), 1)))
            answer = post(hurried, message, clock.now())
            attempts, refusals, error = attempts + 1, refusals + answer.is_refusal, answer.error
            if error is None:
                deadline_s = clock.uptime() + _PATIENCE_S
            if error is None or refusals == _REFUSALS:
                break
            pause_s = wait_s(attempts, answer, _LONGEST_WAIT_S)
            if answer.is_gone or clock.uptime() + pause_s >= deadline_s:
                deadline_s = clock.uptime()
            else:
                clock.sleep(pause_s)
        if error or not attempts:
            about = message.id, message.type, patient.id, message.time
            left.append(Undelivered(endpoint.name, *about, True, attempts, error))
    return len(messages) - len(left), left
