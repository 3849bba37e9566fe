"""kafka-python's failures, bounded in time and put into words."""

from __future__ import annotations

import logging
import ssl
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from traceback import walk_tb
from typing import TypeVar

from kafka import errors

from adaptor.errors import AdaptorError, InputError, UnavailableError
from adaptor.targets.kafka.settings import TIMEOUT_SECONDS, KafkaSettings

KafkaResult = TypeVar("KafkaResult")

# No waiting cures these. The library's own `retriable` will not do: it leaves out much that a new connection cures.
_BAD_MESSAGE = (
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
    errors.InvalidRecordError,
    errors.InvalidTimestampError,
)
_BAD_REQUEST = (
    errors.InvalidTopicError,
    errors.InvalidConfigurationError,
    errors.PolicyViolationError,
    errors.UnsupportedVersionError,
    errors.UnsupportedCodecError,
)
_DISPLACED = (errors.OffsetOutOfRangeError, errors.LogTruncationError, errors.NoOffsetForPartitionError)


class DisplacedError(UnavailableError):
    """A partition does not have the offset that was to be read next."""


def bounded(call: Callable[[], KafkaResult], seconds: float = TIMEOUT_SECONDS + 1) -> KafkaResult:
    """Several of kafka-python's calls wait for ever on a broker that hangs."""
    answer: Future[KafkaResult] = Future()

    def work() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    return answer.result(seconds)


def close_quietly(close: Callable[[], object], seconds: float) -> None:
    with suppress(errors.KafkaError, OSError):
        bounded(close, seconds)


class _Causes(logging.Handler):
    """A failed bootstrap raises a bare time-out, and only logs why."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[Exception] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.seen += [argument for argument in record.args or () if isinstance(argument, Exception)]


@contextmanager
def explained(settings: KafkaSettings) -> Iterator[None]:
    causes, logger = _Causes(), logging.getLogger("kafka.net.manager")
    logger.addHandler(causes)
    try:
        yield
    except (errors.KafkaError, OSError) as error:
        raise _in_words(settings, error, causes.seen) from None
    finally:
        logger.removeHandler(causes)


@contextmanager
def reading(settings: KafkaSettings) -> Iterator[None]:
    """Like `explained`, around a consumer's poll."""
    with explained(settings):
        try:
            yield
        except _DISPLACED as error:
            raise DisplacedError(f"Kafka at {settings.address} no longer has what was to be read: {error}") from None
        except errors.KafkaError:
            raise
        except Exception as error:
            # Each codec has errors of its own, and kafka-python lets them through.
            raise errors.CorruptRecordError(f"A batch cannot be decoded: {error!r}") from None


def _in_words(settings: KafkaSettings, error: Exception, causes: list[Exception]) -> AdaptorError:
    kafka = f"Kafka at {settings.address}"
    # A broker hangs up right after its refusal, and kafka-python may see that first.
    hung_up = sum(isinstance(cause, errors.KafkaConnectionError) and _was_logging_in(cause) for cause in causes) >= 3
    for cause in (error, *causes):
        if hung_up or isinstance(cause, errors.SaslAuthenticationFailedError):
            return InputError(f"{kafka} refused the login. Check target.username, target.password and target.sasl.")
        if isinstance(cause, errors.UnsupportedSaslMechanismError | errors.IllegalSaslStateError):
            return InputError(f"{kafka} does not offer {settings.sasl} here. Check target.sasl and the port.")
        if isinstance(cause, errors.AuthorizationError):
            return InputError(f"{kafka} denies access: {cause}")
        if "CERTIFICATE_VERIFY_FAILED" in str(cause):
            return InputError(f"The certificate of {kafka} is not trusted: {cause}. Check target.ca_file.")
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError | ssl.SSLSyscallError):
            return InputError(f"TLS to {kafka} failed: {cause}. Check target.tls and the certificate files.")
    if isinstance(error, _BAD_MESSAGE):
        return AdaptorError(f"{kafka} refused a message: {error}")
    if isinstance(error, _BAD_REQUEST):
        return AdaptorError(f"{kafka} refused a request: {error}")
    telling = [each for each in (error, *causes) if not isinstance(each, errors.KafkaTimeoutError | TimeoutError)]
    reason = str(telling[-1]).removeprefix("KafkaConnectionError: ").rstrip(".") if telling else "it timed out"
    return UnavailableError(f"{kafka} does not answer: {reason}.")


def _was_logging_in(cause: Exception) -> bool:
    return any("sasl" in frame.f_code.co_name for frame, _ in walk_tb(cause.__traceback__))
