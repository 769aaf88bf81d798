"""A runner for tests that call a method without the driver."""


class Serial:
    """Does everything on the calling thread."""

    def map(self, work, items, share=1.0):
        return map(work, items)
