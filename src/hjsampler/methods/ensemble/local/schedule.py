"""When a setting that the ensemble finds for itself is looked at again."""

LONGEST_PAUSE = 64  # uses, between two looks
PAUSE_SHARE = 0.4  # of the uses so far; a filter changes quickly at first, and then settles


class Schedule:
    """Says yes at each of the first few uses, and then ever more seldom."""

    def __init__(self) -> None:
        self.uses = self.next = 0

    def is_due(self) -> bool:
        self.uses += 1
        if self.uses <= self.next:
            return False
        self.next = self.uses + min(int(PAUSE_SHARE * self.uses), LONGEST_PAUSE)
        return True
