"""Explains why the controller cannot take control of a switch, and what the user can do."""

import ssl
from typing import NamedTuple

from finsy.proto import rpc_code

from controlplane.p4runtime.rpc.connection import RpcError

KINDS = (
    "unreachable",
    "silent",
    "tls",
    "service",
    "device_id",
    "election_id",
    "permission",
    "pipeline",
)


class Diagnosis(NamedTuple):
    """The kind of a connection failure, from `KINDS`, and a message with its cause and remedy."""

    kind: str
    text: str

    @property
    def transient(self) -> bool:
        """Whether the failure may be temporary, so that a retry needs no back-off."""
        return self.kind in ("unreachable", "silent")


def diagnose(
    error: Exception, address: str, device_id: int, tls: bool, spoke_http2: bool | None
) -> Diagnosis:
    """Classify the error that ended a connection or an attempt to connect.

    `spoke_http2` says whether the peer sent any HTTP/2. It is None if no connection was made.
    """
    if isinstance(error, ssl.SSLCertVerificationError):
        return Diagnosis(
            "tls",
            f"the switch's certificate is not trusted ({error.verify_message}); give the "
            "certificate authority with --tls-ca, and address the switch by a name that is in "
            "its certificate",
        )
    if isinstance(error, TimeoutError):
        return Diagnosis(
            "silent",
            f"{address} does not answer; check that a P4Runtime server listens there and is "
            "not frozen",
        )
    if isinstance(error, ssl.SSLError) or (
        tls and spoke_http2 is None and isinstance(error, ConnectionResetError)
    ):
        return Diagnosis(
            "tls", "the TLS handshake failed; if the switch has no TLS, leave out the --tls options"
        )
    if spoke_http2 is False:
        remedy = (
            "the switch may require a trusted client certificate: give --tls-cert and --tls-key"
            if tls
            else "if the switch uses TLS, give its certificate authority with --tls-ca; "
            "otherwise, check that a gRPC server listens at this address"
        )
        return Diagnosis("tls", f"{address} accepts the connection and then drops it; {remedy}")
    if isinstance(error, OSError) or getattr(error, "code", None) == rpc_code.UNAVAILABLE:
        cause = getattr(error, "strerror", None) or error
        return Diagnosis(
            "unreachable", f"no connection to {address} ({cause}); is the switch running?"
        )
    if isinstance(error, RpcError) and "election" in str(error).lower():
        return Diagnosis(
            "election_id",
            f"the switch refuses this election id ({error}); if another controller uses the "
            "same id, choose a different one with --election-id",
        )
    if getattr(error, "code", None) in (rpc_code.PERMISSION_DENIED, rpc_code.UNAUTHENTICATED):
        return Diagnosis(
            "permission",
            f"the switch denies this controller permission ({error}); check that the switch "
            "accepts the certificate of --tls-cert, and that no controller with a higher "
            "--election-id has just connected",
        )
    if getattr(error, "code", None) == rpc_code.UNIMPLEMENTED:
        return Diagnosis(
            "service", f"{address} speaks gRPC, but not P4Runtime ({error}); check the port"
        )
    if isinstance(error, RpcError) and (
        error.code == rpc_code.NOT_FOUND or "device" in str(error).lower()
    ):
        return Diagnosis(
            "device_id",
            f"the switch is not device {device_id} ({error}); give its device id after its "
            f"address, as in --switch {address},0 (BMv2's default id is 0)",
        )
    return Diagnosis(
        "pipeline",
        f"the switch rejects the pipeline ({error}); flowbed needs a v1model switch such as BMv2",
    )
