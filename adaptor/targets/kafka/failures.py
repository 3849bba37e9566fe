"""Timeouts for kafka-python's calls, and the translation of its exceptions to adaptor's errors."""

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

# Retrying cannot fix these. The library's `retriable` flag is too narrow: it omits many errors that reconnecting fixes.
_BAD_MESSAGE = (
    errors.MessageSizeTooLargeError,
    errors.RecordListTooLargeError,
    errors.InvalidRecordError,
    errors.InvalidTimestampError,
)
_BAD_REQUEST = (
    errors.InvalidTopicError,
    errors.UnsupportedVersionError,
    errors.UnsupportedCodecError,
)
_BAD_CONFIG = (errors.InvalidConfigurationError, errors.PolicyViolationError)
_DENIED = {
    errors.TopicAuthorizationFailedError: "to a topic",
    errors.GroupAuthorizationFailedError: "to the workers' group",
    errors.ClusterAuthorizationFailedError: "to the cluster. Before Kafka 2.8, writing needs IdempotentWrite on it",
}
_OFFSET_LOST = (errors.OffsetOutOfRangeError, errors.LogTruncationError, errors.NoOffsetForPartitionError)


class OffsetLostError(UnavailableError):
    """The partition no longer has the offset that was to be read next."""


class AccessDeniedError(InputError):
    """The user lacks a right."""


class ConfigRefusedError(AdaptorError):
    """The cluster's policy does not allow a topic with these configs."""


class TooFewBrokersError(AdaptorError):
    """The cluster cannot hold that many replicas."""


def call_with_timeout(call: Callable[[], KafkaResult], seconds: float = TIMEOUT_SECONDS + 1) -> KafkaResult:
    """Runs `call` in a thread with a timeout, because several kafka-python calls block for ever on a hung broker."""
    answer: Future[KafkaResult] = Future()

    def run() -> None:
        try:
            answer.set_result(call())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return answer.result(seconds)


def close_quietly(close: Callable[[], object], seconds: float) -> None:
    with suppress(errors.KafkaError, OSError):
        call_with_timeout(close, seconds)


class _CauseCollector(logging.Handler):
    """Collects logged exceptions, because a failed bootstrap raises a bare timeout and only logs the cause."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[Exception] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.seen += [argument for argument in record.args or () if isinstance(argument, Exception)]


@contextmanager
def translating_errors(settings: KafkaSettings) -> Iterator[None]:
    causes, logger = _CauseCollector(), logging.getLogger("kafka.net.manager")
    logger.addHandler(causes)
    try:
        yield
    except (errors.KafkaError, OSError) as error:
        raise _translate(settings, error, causes.seen) from None
    finally:
        logger.removeHandler(causes)


@contextmanager
def translating_poll_errors(settings: KafkaSettings) -> Iterator[None]:
    """Like `translating_errors`, for a consumer's poll. It also raises OffsetLostError."""
    with translating_errors(settings):
        try:
            yield
        except _OFFSET_LOST as error:
            raise OffsetLostError(f"Kafka at {settings.address} no longer has what was to be read: {error}") from None
        except errors.KafkaError:
            raise
        except Exception as error:
            # Each compression codec has its own exceptions, which kafka-python does not wrap.
            raise errors.CorruptRecordError(f"A batch cannot be decoded: {error!r}") from None


def _translate(settings: KafkaSettings, error: Exception, causes: list[Exception]) -> AdaptorError:
    kafka, table = f"Kafka at {settings.address}", settings.table
    # A broker disconnects right after refusing a login, and kafka-python may see the disconnection first.
    dropped_logins = sum(isinstance(each, errors.KafkaConnectionError) and _was_logging_in(each) for each in causes)
    for cause in (error, *causes):
        if dropped_logins >= 3 or isinstance(cause, errors.SaslAuthenticationFailedError):
            return InputError(f"{kafka} refused the login. {settings.login_advice}")
        if isinstance(cause, errors.UnsupportedSaslMechanismError | errors.IllegalSaslStateError):
            return InputError(f"{kafka} does not offer {settings.sasl} here. Check {table}.sasl and the port.")
        # The producer wraps a refusal of its first request in a bare KafkaError.
        refused = next((what for kind, what in _DENIED.items() if kind.__name__ in str(cause)), None)
        if refused or isinstance(cause, errors.AuthorizationError):
            return AccessDeniedError(f"{kafka} denies access {refused or 'to a resource'}.")
        if "CERTIFICATE_VERIFY_FAILED" in str(cause):
            return InputError(f"The certificate of {kafka} is not trusted: {cause}. Check {table}.ca_file.")
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLEOFError | ssl.SSLSyscallError):
            return InputError(f"TLS to {kafka} failed: {cause}. Check {table}.tls and the certificate files.")
    if isinstance(error, _BAD_MESSAGE):
        return AdaptorError(f"{kafka} refused a message: {error}")
    if isinstance(error, errors.InvalidReplicationFactorError):
        return TooFewBrokersError(f"{kafka} refused a request: {error}")
    if isinstance(error, _BAD_CONFIG):
        return ConfigRefusedError(f"{kafka} refused a request: {error}")
    if isinstance(error, _BAD_REQUEST):
        return AdaptorError(f"{kafka} refused a request: {error}")
    informative = [each for each in (error, *causes) if not isinstance(each, errors.KafkaTimeoutError | TimeoutError)]
    reason = str(informative[-1]).removeprefix("KafkaConnectionError: ").rstrip(".") if informative else "it timed out"
    return UnavailableError(f"{kafka} does not answer: {reason}.")


def _was_logging_in(cause: Exception) -> bool:
    return any("sasl" in frame.f_code.co_name for frame, _ in walk_tb(cause.__traceback__))
