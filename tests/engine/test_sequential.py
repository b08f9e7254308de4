import itertools
import pickle

import numpy as np

from climdown.engine import sequential as sequential

STARTS = []


def counting(layers):
    STARTS.append(layers[0].start)
    return ({"n": np.full((1, 2, 2), 100 * layers[0].start + step)} for step in itertools.count())


def test_chunks_may_be_asked_for_in_any_order_and_in_order_cost_one_run(monkeypatch):
    monkeypatch.setattr(sequential, "CHUNK_CELLS", 8)
    shape = 19, 2, 2, 2
    producer = sequential.sequential(["n"], shape, counting, 1)
    regions = list(producer.regions(shape))
    exact = np.broadcast_to(np.arange(19)[:, None, None, None] + np.array([0, 100])[:, None, None], shape)
    for order in (range(len(regions)), np.random.default_rng(0).permutation(len(regions))):
        STARTS.clear()
        for region in (regions[index] for index in order):
            np.testing.assert_array_equal(producer.compute(region).values["n"], exact[region])
        assert (STARTS == [0, 1]) == isinstance(order, range)
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(producer)).compute(regions[5]).values["n"], exact[regions[5]]
    )
