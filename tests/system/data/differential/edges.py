"""Separates the edge-triggered events that a socket must report from the optional ones.

The kernel also signals changes that no call can see, such as the acknowledgement of a FIN. A
timer delays that one, so it falls between different calls in each run. On UDP it signals room
after every send.
"""

from names import EVENTS, bits


def parse(state):
    """The events and the count of bytes in a state such as `IN+OUT(7)`. A listener has no count."""
    events, _, count = state.rstrip(")").partition("(")
    return bits(EVENTS, events), int(count or 0) if count != "EINVAL" else None


class Edges:
    def __init__(self):
        # The epoll instance, socket and events of each registration, by the step that made it.
        self.registrations = {}
        self.required = set()
        self.states = {}

    def register(self, step, epoll, descriptor, events):
        if events & EVENTS["ET"]:
            events |= bits(EVENTS, "ERR+HUP")
            self.registrations[step] = epoll, descriptor.identity, events
            self.required.add(step)

    def note(self, slots, readiness):
        """An event is required once a socket gains a requested readiness bit, or more data."""
        before = self.states
        self.states = {slots[s].identity: parse(text) for s, text in readiness.items()}
        for step, (_, identity, wanted) in self.registrations.items():
            old_events, old_count = before.get(identity, (0, 0))
            events, count = self.states.get(identity, (0, 0))
            gained = events & ~old_events
            # No timer wakes a listener, so each of its events counts.
            if count is None or count > (old_count or 0):
                gained |= EVENTS["IN"]
            if gained & wanted:
                self.required.add(step)

    def is_optional(self, step):
        return step in self.registrations and step not in self.required

    def waited(self, epoll):
        self.required = {s for s in self.required if self.registrations[s][0] != epoll}
