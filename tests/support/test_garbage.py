import gc
import weakref

from compartments.support.garbage import seldom_collected


def test_only_the_first_collection_waits_long_and_the_settings_return():
    usual = gc.get_threshold(), list(gc.callbacks)
    with seldom_collected():
        first = gc.get_threshold()[0]
        gc.collect(0)
        assert usual[0][0] < gc.get_threshold()[0] < first
    assert (gc.get_threshold(), gc.callbacks) == usual


def test_leaving_starts_no_collection_and_keeps_no_garbage_for_good():
    class Circle:
        def __init__(self):
            self.itself = self

    with seldom_collected():
        circles = [Circle() for _ in range(5000)]
        first = weakref.ref(circles.pop(0))
    assert len([[] for _ in circles]) and first() is not None
    gc.collect()
    assert first() is None
