"""Names the cause and the cure when a switch cannot be taken over."""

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
    kind: str
    text: str

    @property
    def passing(self) -> bool:
        """Whether trying again at once may help."""
        return self.kind in ("unreachable", "silent")


def diagnose(
    error: Exception, address: str, device_id: int, tls: bool, spoke: bool | None
) -> Diagnosis:
    """`spoke` is whether the peer sent any HTTP/2, or None if no connection was made."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return Diagnosis(
            "tls",
            f"its certificate is not trusted ({error.verify_message}); give its authority with "
            "--tls-ca, and its address by a name that the certificate has",
        )
    if isinstance(error, TimeoutError):
        return Diagnosis(
            "silent",
            f"{address} does not answer; check that a P4Runtime server is there, and not frozen",
        )
    if isinstance(error, ssl.SSLError) or (
        tls and spoke is None and isinstance(error, ConnectionResetError)
    ):
        return Diagnosis(
            "tls", "the TLS handshake failed; if the switch has no TLS, leave out the --tls options"
        )
    if spoke is False:
        cure = (
            "it may want a client certificate that it trusts: give --tls-cert and --tls-key"
            if tls
            else "if it uses TLS, give its authority with --tls-ca; if not, it is no gRPC server"
        )
        return Diagnosis("tls", f"{address} accepts the connection and drops it; {cure}")
    if isinstance(error, OSError) or getattr(error, "code", None) == rpc_code.UNAVAILABLE:
        cause = getattr(error, "strerror", None) or error
        return Diagnosis("unreachable", f"no connection to {address} ({cause}); is it running?")
    if isinstance(error, RpcError) and "election" in str(error).lower():
        return Diagnosis(
            "election_id",
            f"it refuses this election id ({error}); if another controller uses it, "
            "give this one its own with --election-id",
        )
    if getattr(error, "code", None) in (rpc_code.PERMISSION_DENIED, rpc_code.UNAUTHENTICATED):
        return Diagnosis(
            "permission",
            f"it does not let this controller in ({error}); check that it accepts the certificate "
            "of --tls-cert, and that no controller with a higher --election-id has just come",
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
            f"it is not device {device_id} ({error}); give its device id, which is 0 unless BMv2 "
            f"was told otherwise, as in --switch {address},0",
        )
    return Diagnosis(
        "pipeline",
        f"it does not take the pipeline ({error}); it must be a v1model switch like BMv2",
    )
