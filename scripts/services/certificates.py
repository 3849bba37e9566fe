"""A throwaway certificate authority, with one certificate for the server and one for a client."""

from pathlib import Path

from .machine import HOST, run_tool

CONFIGURATION = f"""
[req]
distinguished_name = name
[name]
[ca]
basicConstraints = critical, CA:true
keyUsage = critical, keyCertSign
subjectKeyIdentifier = hash
[server]
authorityKeyIdentifier = keyid
extendedKeyUsage = serverAuth
subjectAltName = IP:{HOST}, DNS:localhost
[client]
authorityKeyIdentifier = keyid
extendedKeyUsage = clientAuth
"""


def make_certificates(folder: Path) -> None:
    """Write ca.pem, and NAME.pem and NAME.key for `server` and `client`, unless they are there."""
    if (folder / "client.pem").exists():
        return
    folder.mkdir(mode=0o700, exist_ok=True)
    (folder / "openssl.cnf").write_text(CONFIGURATION)

    def openssl(arguments: str) -> None:
        run_tool("make a certificate", "openssl", *arguments.split(), folder=folder)

    request = "req -config openssl.cnf -newkey rsa:2048 -nodes -sha256"
    openssl(f"{request} -x509 -days 3650 -extensions ca -subj /CN=throwaway-ca -keyout ca.key -out ca.pem")
    for serial, name in enumerate(("server", "client"), start=1):
        openssl(f"{request} -subj /CN={name} -keyout {name}.key -out {name}.csr")
        openssl(
            f"x509 -req -in {name}.csr -CA ca.pem -CAkey ca.key -set_serial {serial} -days 3650 -sha256 "
            f"-extfile openssl.cnf -extensions {name} -out {name}.pem"
        )
    (folder / "ca.key").unlink()
