"""The choices of the CUDA path, against stand-ins for torch.cuda. No kernel runs here."""

import contextlib
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest
import torch

from climdown.engine.workers import Engine, require_device, worker_index
from climdown.errors import InputError
from climdown.models import devices
from climdown.models.devices import THREADS_PER_GPU, choose_device, constant, inference

GPU = torch.device("cuda", 0)


class Cuda:
    """Has GPUs of those capabilities, and notes what its streams are asked."""

    def __init__(self, monkeypatch, capabilities=((8, 6),), built=("sm_75", "sm_80", "sm_90")):
        self.streams, self.events, current = [], [], threading.local()
        cuda = self

        class Stream:
            def __init__(self, device):
                cuda.streams.append(self)

            def wait_stream(self, other):
                pass

            def synchronize(self):
                cuda.events.append("synchronize")

        @contextlib.contextmanager
        def on(stream):
            current.stream = stream
            yield

        for name, value in {
            "is_available": lambda: True,
            "device_count": lambda: len(capabilities),
            "get_device_capability": lambda index: capabilities[index],
            "get_device_name": lambda index: "Old GPU",
            "get_arch_list": lambda: list(built),
            "Stream": Stream,
            "stream": on,
            "default_stream": lambda device: None,
            "current_stream": lambda device=None: current.stream,
        }.items():
            monkeypatch.setattr(torch.cuda, name, value)
        monkeypatch.setattr(devices, "_gpus", devices._Gpus())
        monkeypatch.setattr(devices, "_thread", devices._Thread())
        devices._warn_once.cache_clear()


def test_threads_keep_their_stream_and_few_are_on_a_gpu_at_once(monkeypatch):
    cuda, seen, busy = Cuda(monkeypatch), set(), set()
    start = threading.Barrier(8)

    def work(_):
        start.wait()
        for _ in range(20):
            with inference(GPU):
                stream = torch.cuda.current_stream()
                assert stream not in busy
                busy.add(stream)
                seen.add((threading.get_ident(), stream))
                threading.Event().wait(1e-4)
                busy.remove(stream)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(work, range(8)))
    assert len(cuda.streams) == THREADS_PER_GPU and len(seen) == 8


def test_a_constant_is_finished_before_it_is_shared_and_outlives_the_cache_while_in_use(monkeypatch):
    cuda = Cuda(monkeypatch)

    @constant
    def matrix(size, device):
        cuda.events.append("build")
        return torch.zeros(size)

    with inference(GPU):
        first = weakref.ref(matrix(1, GPU))
        assert matrix(1, GPU) is first() and cuda.events == ["build", "synchronize"]
        for size in range(2, 300):
            matrix(size, GPU)
        assert first() is not None
    assert first() is None


@pytest.mark.parametrize(("switch", "on"), [("allow_tf32", True), ("fp32_precision", "tf32")])
def test_tf32_is_off_within_and_as_it_was_afterwards(monkeypatch, request, switch, on):
    def allowed():
        cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
        if hasattr(cudnn, "conv"):
            return cudnn.conv.fp32_precision == "tf32", matmul.fp32_precision == "tf32"
        return cudnn.allow_tf32, matmul.allow_tf32

    Cuda(monkeypatch)
    if not hasattr(torch.backends.cuda.matmul, switch):
        pytest.skip("this torch has no such switch")
    request.addfinalizer(lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", False))
    setattr(torch.backends.cuda.matmul, switch, on)
    assert allowed() == (True, True)
    with inference(GPU):
        with inference(GPU):
            assert allowed() == (False, False)
        assert allowed() == (False, False)
    assert allowed() == (True, True) and torch.backends.cudnn.allow_tf32


@pytest.mark.parametrize(
    ("capability", "built", "usable"),
    [
        ((8, 9), ["sm_80"], True),
        ((7, 0), ["sm_75", "sm_80", "compute_90"], False),
        ((12, 0), ["sm_80", "sm_90"], False),
        ((12, 0), ["sm_90", "compute_90"], True),
        ((10, 3), ["sm_100a"], False),
        ((9, 4), ["gfx942"], True),
    ],
)
def test_auto_takes_a_gpu_only_if_torch_has_kernels_for_it(monkeypatch, caplog, capability, built, usable):
    Cuda(monkeypatch, [capability], built)
    assert choose_device("auto").type == ("cuda" if usable else "cpu")
    assert ("no kernels for the Old GPU" in caplog.text) != usable


def test_workers_take_the_usable_gpus_in_turn(monkeypatch):
    Cuda(monkeypatch, [(8, 0), (6, 1), (8, 0)])
    assert [choose_device("cuda", worker).index for worker in range(3)] == [0, 2, 0]
    assert choose_device("cuda:2").index == 2
    for name, cause in (("cuda:1", "sm_61"), ("cuda:3", "finds 3")):
        with pytest.raises(InputError, match=cause):
            choose_device(name)


def test_each_worker_of_a_machine_has_a_number_of_its_own(monkeypatch, tmp_path):
    def index(name):
        worker = SimpleNamespace(name=name, id=f"Worker-{name}", local_directory=tmp_path / f"worker-{name}")
        monkeypatch.setitem(sys.modules, "distributed", SimpleNamespace(get_worker=lambda: worker))
        return worker_index()

    assert [index(name) for name in ("SLURMCluster-4", "SLURMCluster-8", "SLURMCluster-4", 3)] == [0, 1, 0, 3]
    monkeypatch.setitem(sys.modules, "dask_cuda", SimpleNamespace())
    assert index(3) == 0


def test_a_login_node_needs_no_gpu(monkeypatch):
    Cuda(monkeypatch, [])
    with Engine(scheduler="cluster.json").planning():
        require_device("cuda")
        with pytest.raises(InputError, match="unknown device"):
            require_device("gpu")
    with Engine(workers=2).planning(), pytest.raises(InputError, match="finds 0"):
        require_device("cuda")
