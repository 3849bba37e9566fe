"""One Kafka process that is both broker and controller."""

from dataclasses import dataclass
from typing import Any

from .certificates import make_certificates
from .downloads import kafka_jars
from .machine import HOST, java_home, run_tool
from .server import Server

SCRAM = ("SCRAM-SHA-256", "SCRAM-SHA-512")
CLUSTER_ID = "YWRhcHRvci1zZXJ2aWNlcw"

# These guard nothing: the same broker answers anyone on its plain listener.
USERNAME = "adaptor"
PASSWORD = "throwaway-password"


@dataclass(frozen=True)
class Secured:
    """The broker's protected listeners, and what a client needs to pass them. Only `ssl` asks for a certificate."""

    ssl: str
    sasl_plaintext: str
    sasl_ssl: str
    ca_file: str
    cert_file: str
    key_file: str
    username: str = USERNAME
    password: str = PASSWORD


class Kafka(Server):
    name = "Kafka"
    default_port = 19092
    listeners: tuple[str, ...] = ("PLAINTEXT", "CONTROLLER", "SSL", "SASL_PLAINTEXT", "SASL_SSL")  # in port order
    port_count = len(listeners)
    heap = "768m"

    @property
    def servers(self) -> str:
        return self._address("PLAINTEXT")

    @property
    def secured(self) -> Secured:
        addresses = map(self._address, ("SSL", "SASL_PLAINTEXT", "SASL_SSL"))
        files = (str(self.folder / "tls" / name) for name in ("ca.pem", "client.pem", "client.key"))
        return Secured(*addresses, *files)

    def _address(self, listener: str) -> str:
        return f"{HOST}:{self.port + self.listeners.index(listener)}"

    def _is_ready(self) -> bool:
        return b"Kafka Server started" in self.log.read_bytes()

    def _prepare(self, marker: str) -> dict[str, Any]:
        java = [
            str(java_home() / "bin" / "java"),
            *("-Xms128m", f"-Xmx{self.heap}", "-XX:+UseSerialGC", *self.java_options),
            "-Djava.net.preferIPv4Stack=true",
            "-Dorg.slf4j.simpleLogger.showDateTime=true",
            "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
            "-Dorg.slf4j.simpleLogger.log.kafka.server.KafkaRaftServer=info",  # it says when the broker is ready
            *("-cp", str(kafka_jars() / "*")),
        ]
        settings = self._broker_settings() | self._set_up_security() | self.settings
        (self.folder / "server.properties").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        if not (self.folder / "data" / "meta.properties").exists():
            users = [f"--add-scram={mechanism}=[name={USERNAME},password={PASSWORD}]" for mechanism in SCRAM]
            tool = ["kafka.tools.StorageTool", "format", "-t", CLUSTER_ID, "-c", "server.properties", *users]
            run_tool("format Kafka's storage", *java, *tool, folder=self.folder)
        return {"args": [*java, f"-Dmarker={marker}", "kafka.Kafka", "server.properties"]}

    def _broker_settings(self) -> dict[str, object]:
        return {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{self._address('CONTROLLER')}",
            "controller.listener.names": "CONTROLLER",
            "listeners": ",".join(f"{name}://{self._address(name)}" for name in self.listeners),
            "listener.security.protocol.map": ",".join(
                f"{name}:{'PLAINTEXT' if name == 'CONTROLLER' else name}" for name in self.listeners
            ),
            "log.dirs": "data",
            "auto.create.topics.enable": "false",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 1,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.num.partitions": 1,
            "transaction.state.log.min.isr": 1,
            "group.initial.rebalance.delay.ms": 0,
            "group.min.session.timeout.ms": 1000,
            "log.cleaner.dedupe.buffer.size": 16 * 2**20,
            "num.network.threads": 2,
        }

    def _set_up_security(self) -> dict[str, object]:
        """Writes the certificates, and returns the settings for TLS and SASL."""
        tls = self.folder / "tls"
        make_certificates(tls)
        (tls / "keystore.pem").write_text((tls / "server.key").read_text() + (tls / "server.pem").read_text())
        settings: dict[str, object] = {
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": "tls/keystore.pem",
            "ssl.truststore.type": "PEM",
            "ssl.truststore.location": "tls/ca.pem",
            "listener.name.ssl.ssl.client.auth": "required",
            "sasl.enabled.mechanisms": ",".join(("PLAIN", *SCRAM)),
        }
        logins = {"PLAIN": f'plain.PlainLoginModule required user_{USERNAME}="{PASSWORD}"'}
        logins |= dict.fromkeys(SCRAM, "scram.ScramLoginModule required")
        for listener in ("sasl_plaintext", "sasl_ssl"):
            for mechanism, login in logins.items():
                key = f"listener.name.{listener}.{mechanism.lower()}.sasl.jaas.config"
                settings[key] = f"org.apache.kafka.common.security.{login};"
        return settings
