"""The client of a gate, for owners and analysts."""

from collections.abc import Sequence

from ._command import Json, StrPath, command, key_path
from ._errors import BudgetError
from ._jobs import Jobs
from ._vault import Vault


class Gate:
    """A gate's address, and the evidence that you accept. Every call checks it afresh.

    `address` and `policy` default to `VEILDRAW_GATE` and `VEILDRAW_POLICY`.
    """

    def __init__(
        self,
        address: str | None = None,
        *,
        policy: StrPath | None = None,
        allow_simulated: bool = False,
        key: StrPath | None = None,
        **options: object,
    ) -> None:
        self._key = key_path(key)
        self._trust = {
            "gate": address,
            "policy": policy,
            "allow_simulated": allow_simulated,
            **options,
        }

    def attest(self) -> Json:
        """The `checks` that its evidence passed. If any fails, this raises `IntegrityError`."""
        return self._call("attest")

    def grant(
        self,
        vault: Vault,
        *,
        epsilon: float,
        analysts: Sequence[str],
        others: Sequence[str] = (),
        delta: float | None = None,
        **options: object,
    ) -> Json:
        """Uploads a vault, and lends the gate a slice of its budget for these analysts' identities.

        `others` are the fingerprints of the other vaults in the one union that it may be used in.
        """
        options |= {"analyst": analysts, "with": others, "key": vault._key}
        return self._call("grant give", vault, epsilon=epsilon, delta=delta, **options)

    def unions(self) -> list[Json]:
        """What you may use: each union's `vaults`, `columns` and `grants`."""
        return list(self._call("submit list")["unions"])

    def union(self, *vaults: str) -> "Union":
        """The union of these vaults, by their names or fingerprints."""
        return Union(self, vaults)

    def status(self, job: str) -> Json:
        """Where a job is. Interrupting a call leaves its job running, and names it."""
        return self._call("submit status", job)

    def cancel(self, job: str) -> Json:
        """Drops a job that waits, for free, or stops one that runs, which stays charged."""
        return self._call("submit cancel", job)

    def _call(self, name: str, /, *arguments: object, **options: object) -> Json:
        return command(name, *arguments, **{"key": self._key, **self._trust, **options})


class Union(Jobs):
    """Several owners' vaults at a gate. The same job again gives the same result, for one charge.

    Give a job a new `label=` to run it and pay for it again.
    """

    def __init__(self, gate: Gate, vaults: Sequence[str]) -> None:
        self._gate, self._vaults, self._key = gate, vaults, gate._key

    @property
    def columns(self) -> list[Json]:
        """The public schema: each column's `name`, `type`, and `bounds` or the like."""
        for union in self._gate.unions():
            names = {grant[name] for grant in union["grants"] for name in ("vault", "fingerprint")}
            if names >= set(self._vaults):
                return list(union["columns"])
        raise BudgetError(f"no open grants let you use {list(self._vaults)}; ask their owners")

    def _run(self, kind: str, *arguments: object, **options: object) -> Json:
        return self._gate._call(f"submit {kind}", ",".join(self._vaults), *arguments, **options)


def identity(*, key: StrPath | None = None) -> str:
    """What gates and owners know your key by. The key is made if it is missing."""
    return str(command("identity", key=key_path(key))["identity"])


def grants(*, key: StrPath | None = None) -> list[Json]:
    """The grants that you have given, and what their gates say has been spent."""
    return list(command("grant list", key=key_path(key))["grants"])


def close_grants(*ids: str, key: StrPath | None = None, **options: object) -> list[Json]:
    """Closes these grants, or all that are open, and takes back what they did not spend."""
    return list(command("grant close", *ids, all=not ids, key=key_path(key), **options)["grants"])
