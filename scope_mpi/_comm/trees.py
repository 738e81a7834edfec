"""Two trees over the ranks, each of which carries half of a large array.

A rank that has children in one is a leaf of the other (Sanders, Speck and Träff, 2009). So every
rank takes the array in once and sends it out once, and the depth is log₂ of their number. The hosts
form such a pair, and so do the ranks of each host, so the same holds for a host's link.
"""

from collections.abc import Sequence

_FEW = 3  # on one host, so many are served directly, which copies less


def _parent(place: int, count: int) -> int:
    """In a binary tree over 1 … count, in order, whose leaves are odd. The top one's is 0."""
    while (bit := place & -place) * 2 <= count:
        place = place - bit if place & 2 * bit else place + bit
        if place <= count:
            return place
    return 0


class Tree:
    def __init__(self, hosts: Sequence[str], shift: int) -> None:
        """`hosts` are by rank, and rank 0 is the root. The two trees' `shift` is 0 and 1."""
        by_host: dict[str, list[int]] = {}
        for rank, host in enumerate(hosts):
            by_host.setdefault(host, []).append(rank)
        self.parents = [0] * len(hosts)
        self._hang([ranks[0] for ranks in by_host.values()], shift)
        for ranks in by_host.values():
            if len(ranks) > 1 + _FEW:
                self._hang(ranks, shift)
            else:
                for rank in ranks[1:]:
                    self.parents[rank] = ranks[0]
        self.children: list[list[int]] = [[] for _ in hosts]
        for rank in range(1, len(hosts)):
            self.children[self.parents[rank]].append(rank)
        self.depth = self._height(0)

    def _hang(self, ranks: list[int], shift: int) -> None:
        """The others below the first."""
        placed = [ranks[0], *ranks[1 + shift :], *ranks[1 : 1 + shift]]
        for place in range(1, len(placed)):
            self.parents[placed[place]] = placed[_parent(place, len(placed) - 1)]

    def _height(self, rank: int) -> int:
        return max((1 + self._height(child) for child in self.children[rank]), default=0)

    def below(self, rank: int) -> list[int]:
        """The rank, and then all below each of its children in turn."""
        return [rank, *(each for child in self.children[rank] for each in self.below(child))]
