from pytest_twisted import ensureDeferred
from twisted.internet import reactor
from twisted.internet.defer import Deferred

from delivery.transport.tasks import Signal, Tasks
from tests.delivery.world import until


@ensureDeferred
async def test_a_task_is_stopped_even_by_a_coroutine_that_it_has_just_woken():
    tasks, go, woken = Tasks(), Signal(reactor), Signal(reactor)

    async def work():
        await go.wait(60)
        woken.set()
        await Deferred()

    async def stop():
        await woken.wait(60)
        await tasks.stop()
        stopped.append(True)

    stopped = []
    tasks.start(work())
    Deferred.fromCoroutine(stop())
    go.set()
    await until(lambda: stopped, "the task to stop", 5)
