"""The seed of each replication. Checkpoints depend on these seeds, so they must never change."""

import hashlib

MOST_REPLICATIONS = 1_000_000
# Seeds are further apart than this, so a model may derive its streams as seed + 1, seed + 2, ...
_GAP = 512


class Seeds:
    """The sequence of replication seeds that is made from one study's seed.

    `seeds[i]` is the seed of replication i. The seeds come from SHA-256, are more than 512 apart,
    and are below 2³¹, so that every common random generator accepts them.
    """

    def __init__(self, seed: int) -> None:
        self._seed, self._tried = seed, 0
        self._found: list[int] = []
        # Each seed takes a slot of _GAP numbers. The first and last slots are never used, so that a
        # number near a seed is in range too.
        self._taken = {0, 2**31 // _GAP - 1}

    def __getitem__(self, index: int) -> int:
        while len(self._found) <= index:
            digest = hashlib.sha256(f"{self._seed} {self._tried}".encode()).digest()
            self._tried += 1
            candidate = int.from_bytes(digest[:4]) >> 1
            slot = candidate // _GAP
            if self._taken.isdisjoint((slot - 1, slot, slot + 1)):
                self._taken.add(slot)
                self._found.append(candidate)
        return self._found[index]
