"""The certificate of a saved run. The names here are those of the format."""

from collections.abc import Callable

from sthybrid.runs.codecs import NUMBER, TEXT, WHOLE, many, optional, record


def _proof(name: str) -> Callable[..., object]:
    """A class of tracking.certify, imported only if a run has a certificate."""

    def made(**fields: object) -> object:
        from sthybrid.tracking.proofs import certify

        return getattr(certify, name)(**fields)

    return made


CERTIFICATE = optional(
    record(
        _proof("Certificate"),
        outcome=TEXT,
        message=TEXT,
        witness=optional(record(_proof("Witness"), k=WHOLE, t=NUMBER, V=NUMBER, bound=NUMBER, error=NUMBER)),
        refuted_intervals=many(WHOLE, list),
        undecided_intervals=many(WHOLE, list),
        slack=NUMBER,
        left_out=NUMBER,
    )
)
