"""The client of a gate, for owners and analysts."""

from collections.abc import Sequence

from ._arguments import Json, StrPath, key_path
from ._calls import call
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
        self._common = {
            "key": self._key,
            "gate": address,
            "policy": policy,
            "allow_simulated": allow_simulated,
            **options,
        }

    def attest(self) -> Json:
        """The `checks` that its evidence passed. If any fails, this raises `IntegrityError`."""
        return call("attest", self._common)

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
        options |= {"vault": vault, "key": vault._key, "epsilon": epsilon, "delta": delta}
        return call("give_grant", self._common | options | {"analyst": analysts, "with": others})

    def unions(self) -> list[Json]:
        """What you may use: each union's `vaults`, `columns` and `grants`."""
        return list(call("unions", self._common)["unions"])

    def union(self, *vaults: str) -> "Union":
        """The union of these vaults, by their names or fingerprints."""
        return Union(self, vaults)

    def status(self, job: str) -> Json:
        """Where a job is. Interrupting a call leaves its job running, and names it."""
        return call("status", self._common | {"id": job})

    def cancel(self, job: str) -> Json:
        """Drops a job that waits, for free, or stops one that runs, which stays charged."""
        return call("cancel", self._common | {"id": job})


class Union(Jobs):
    """Several owners' vaults at a gate. The same job again gives the same result, for one charge.

    Give a job a new `label=` to run it and pay for it again.
    """

    def __init__(self, gate: Gate, vaults: Sequence[str]) -> None:
        self._gate = gate
        self._vaults = vaults
        self._key = gate._key
        self._common = gate._common

    @property
    def columns(self) -> list[Json]:
        """The public schema: each column's `name`, `type`, and `bounds` or the like."""
        return list(self._described()["columns"])

    @property
    def tables(self) -> list[Json]:
        """For persons, each table's `name`, its `columns`, and how its rows belong to persons."""
        return list(self._described().get("tables", []))

    def _described(self) -> Json:
        for union in self._gate.unions():
            names = {grant[name] for grant in union["grants"] for name in ("vault", "fingerprint")}
            if names >= set(self._vaults):
                return union
        raise BudgetError(f"no open grants let you use {list(self._vaults)}; ask their owners")

    def _run(self, name: str, options: Json, data: str | None = None) -> Json:
        return call(f"submit_{name}", options | {"vaults": ",".join(self._vaults)}, data)


def identity(*, key: StrPath | None = None) -> str:
    """What gates and owners know your key by. The key is made if it is missing."""
    return str(call("identity", {"key": key_path(key)})["identity"])


def grants(*, key: StrPath | None = None) -> list[Json]:
    """The grants that you have given, and what their gates say has been spent."""
    return list(call("grants", {"key": key_path(key)})["grants"])


def close_grants(*ids: str, key: StrPath | None = None, **options: object) -> list[Json]:
    """Closes these grants, or all that are open, and takes back what they did not spend."""
    # The ledger has the gate's keys, so no evidence is needed. People give these out of habit.
    options |= {"policy": None, "allow_simulated": None}
    # An id of None must not vanish, for then every grant would be closed.
    options |= {"ids": [str(one) for one in ids], "key": key_path(key)}
    return list(call("close_grants", options)["grants"])
