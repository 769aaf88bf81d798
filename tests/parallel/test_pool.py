import _thread
import threading
import time

import pytest
import scipy.linalg  # noqa: F401 - so that both copies of BLAS are loaded before they are limited
from threadpoolctl import threadpool_info, threadpool_limits

from napari_nlpca._parallel.pool import map_tasks, run_tasks, side_by_side
from napari_nlpca._parallel.progress import STEPS

pytestmark = pytest.mark.usefixtures("no_threads_left")


class Stop(Exception):
    pass


def blas_threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.mark.parametrize("workers", [1, 2, 5])
def test_results_keep_their_order(workers):
    def piece(number):
        time.sleep(0.002 * (number % 3 == 0))
        return number

    def work(item, run):
        return list(run.map(piece, range(item, item + 7)))

    expected = [list(range(item, item + 7)) for item in range(12)]
    assert map_tasks(work, range(12), workers=workers) == expected


def test_one_task_gets_every_thread():
    together = threading.Barrier(3, timeout=20)

    def work(_, run):
        return sorted(run.map(lambda _: together.wait(), range(3)))

    assert map_tasks(work, [0], workers=3) == [[0, 1, 2]]


def test_tasks_run_side_by_side_on_no_more_threads_than_asked():
    together = threading.Barrier(2, timeout=20)

    def work(*_):
        together.wait()
        return threading.get_ident()

    assert len(set(map_tasks(work, range(8), workers=2))) == 2


def test_pieces_may_have_pieces():
    def work(_, run):
        return sum(run.map(lambda n: sum(run.map(abs, range(n))), range(10)))

    assert map_tasks(work, range(3), workers=3) == [120] * 3


def test_a_slow_writer_holds_the_work_back():
    started, leads = [], []

    def deliver(item, _):
        time.sleep(0.005)
        leads.append(len(started) - item)

    run_tasks(lambda item, _: started.append(item), range(40), deliver, workers=2)
    assert max(leads) <= 7


def test_progress_rises_to_its_total_on_the_calling_thread_however_many_passes():
    calls = []

    def work(item, run):
        for _ in range(4 - item):
            list(run.map(time.sleep, [0.02] * 4))

    def progress(done, total):
        calls.append((done, total, threading.get_ident()))

    map_tasks(work, range(2), workers=1, progress=progress)
    done = [call[0] for call in calls]
    assert {call[1:] for call in calls} == {(2 * STEPS, threading.get_ident())}
    assert done == sorted(done)
    assert (done[0], done.count(2 * STEPS)) == (0, 1)
    assert any(step % STEPS for step in done)


def test_progress_can_stop_a_run_that_is_stuck():
    release, entered, resumed = threading.Event(), threading.Event(), []

    def work(_, run):
        entered.set()
        release.wait(20)
        resumed.extend(run.map(abs, range(5)))

    def progress(*_):
        if entered.is_set():
            raise Stop

    with pytest.raises(Stop):
        map_tasks(work, [0], workers=2, progress=progress)
    stuck = [thread for thread in threading.enumerate() if thread.name == "nlpca-worker"]
    assert len(stuck) == 1
    release.set()
    stuck[0].join(20)
    assert not resumed


def test_ctrl_c_stops_the_work():
    done = []

    def work(item, _):
        if item == 3:
            _thread.interrupt_main()
        time.sleep(0.01)
        done.append(item)

    with pytest.raises(KeyboardInterrupt):
        map_tasks(work, range(1000), workers=2)
    assert len(done) < 50


@pytest.mark.parametrize("workers", [1, 3])
def test_an_error_in_a_piece_is_raised_as_it_is(workers):
    with pytest.raises(ZeroDivisionError):
        map_tasks(lambda _, run: list(run.map(lambda n: 1 / n, [2, 1, 0, 4])), [0], workers=workers)


def test_blas_stays_limited_until_the_last_of_two_overlapping_runs_ends():
    first_in, second_in = threading.Event(), threading.Event()

    def first_work(*_):
        first_in.set()
        second_in.wait(20)

    def second_work(*_):
        second_in.set()
        first.join(20)
        return blas_threads()

    first = threading.Thread(target=map_tasks, args=(first_work, [0]))
    # threadpoolctl binds a process-wide limit to the thread that set it, for as long as it lives.
    setter = threading.Thread(target=threadpool_limits, args=(2, "blas"))
    before = max(blas_threads())
    try:
        setter.start()
        setter.join()
        first.start()
        first_in.wait(20)
        assert map_tasks(second_work, [0]) == [{1}]
        assert blas_threads() == {2}
    finally:
        setter = threading.Thread(target=threadpool_limits, args=(before, "blas"))
        setter.start()
        setter.join()


def test_steps_side_by_side_use_a_runs_idle_thread():
    both = threading.Barrier(2, timeout=10)

    def step(name):
        both.wait()
        return name

    def task(*_):
        return side_by_side(lambda: step("first"), lambda: step("second"))

    assert map_tasks(task, [0], workers=2) == [["first", "second"]]
    assert side_by_side(threading.get_ident) == [threading.get_ident()]
