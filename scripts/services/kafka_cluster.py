"""Three Kafka processes, each both broker and controller, that enforce ACLs."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .kafka import PASSWORD, Kafka
from .machine import HOST

USERS = ("adaptor", "worker", "client")
"""They log in with SASL PLAIN, and have no rights until an ACL grants them."""


class Broker(Kafka):
    """The plain listener gives anyone all rights. The SASL listeners enforce the ACLs.

    The relayed listener advertises `relay_port`, where the caller can run a proxy that delays or drops the traffic.
    """

    listeners = ("PLAINTEXT", "CONTROLLER", "SASL_PLAINTEXT", "RELAYED")
    port_count = len(listeners)
    heap = "320m"

    @property
    def sasl_servers(self) -> str:
        return self._address("SASL_PLAINTEXT")

    @property
    def relayed_port(self) -> int:
        return self.port + self.listeners.index("RELAYED")

    @property
    def relay_port(self) -> int:
        return self.port + self.port_count

    def _set_up_security(self) -> dict[str, object]:
        protocols = dict(zip(self.listeners, ("PLAINTEXT", "PLAINTEXT", *["SASL_PLAINTEXT"] * 2), strict=True))
        advertised = {name: self._address(name) for name in self.listeners} | {"RELAYED": f"{HOST}:{self.relay_port}"}
        users = " ".join(f'user_{user}="{PASSWORD}"' for user in USERS)
        login = f"org.apache.kafka.common.security.plain.PlainLoginModule required {users};"
        return {
            "listener.security.protocol.map": ",".join(f"{name}:{each}" for name, each in protocols.items()),
            "advertised.listeners": ",".join(f"{name}://{address}" for name, address in advertised.items()),
            "sasl.enabled.mechanisms": "PLAIN",
            "listener.name.sasl_plaintext.plain.sasl.jaas.config": login,
            "listener.name.relayed.plain.sasl.jaas.config": login,
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
        }


class KafkaCluster:
    """`ports` has the first of five free ports for each broker. A broker's id is its index in `brokers`."""

    def __init__(self, folder: Path, ports: Sequence[int], settings: Mapping[str, object] | None = None) -> None:
        controller = Broker.listeners.index("CONTROLLER")
        shared = {
            "controller.quorum.voters": ",".join(f"{n}@{HOST}:{port + controller}" for n, port in enumerate(ports)),
            "offsets.topic.replication.factor": len(ports),
            "transaction.state.log.replication.factor": len(ports),
            **(settings or {}),
        }
        self.brokers = [
            Broker(folder / f"broker-{number}", port, shared | {"node.id": number}, short_lived=True)
            for number, port in enumerate(ports)
        ]

    @property
    def servers(self) -> str:
        return ",".join(broker.servers for broker in self.brokers)

    @property
    def sasl_servers(self) -> str:
        return ",".join(broker.sasl_servers for broker in self.brokers)

    def start(self) -> None:
        """Starts the brokers that do not run. None is ready before a majority runs."""
        with ThreadPoolExecutor() as pool:
            list(pool.map(Broker.launch, self.brokers))
        for broker in self.brokers:
            broker.wait_until_ready()

    def stop(self) -> None:
        for broker in self.brokers:
            broker.stop()
