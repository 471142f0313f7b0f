"""The type of the reactor, which Twisted describes as a set of separate interfaces."""

from twisted.internet import interfaces as parts


class Reactor(
    parts.IReactorCore, parts.IReactorTime, parts.IReactorThreads, parts.IReactorSocket, parts.IReactorUNIX
):
    pass
