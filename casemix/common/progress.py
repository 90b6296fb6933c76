"""The interface through which a long computation reports its progress."""


class Progress:
    """Told what a run is doing. This one shows nothing."""

    def start(self, title: str) -> None: ...

    def expect(self, steps: int) -> None:
        """Add steps to the current stage's bar."""

    def advance(self, steps: int = 1) -> None: ...

    def remark(self, text: str) -> None:
        """A few words to show beside the current stage when it is done."""

    def finish(self) -> None: ...
