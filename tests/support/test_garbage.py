import gc

from compartments.support.garbage import seldom_collected


def test_only_the_first_collection_waits_long_and_the_settings_return():
    usual = gc.get_threshold(), list(gc.callbacks)
    with seldom_collected():
        first = gc.get_threshold()[0]
        gc.collect(0)
        assert usual[0][0] < gc.get_threshold()[0] < first
    assert (gc.get_threshold(), gc.callbacks) == usual
