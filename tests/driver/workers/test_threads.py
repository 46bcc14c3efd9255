"""An executor's threads each have their own Op, and share the compiled code."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pymc as pm
from helpers import BlackBox, assert_same_run, drive

from pymc_rb.driver.workers import remote


class OwnedByOneThread(BlackBox):
    def __init__(self):
        super().__init__()
        self.threads = set()

    def perform(self, node, inputs, outputs):
        self.threads.add(threading.get_ident())
        super().perform(node, inputs, outputs)


def test_threads_compile_once_and_call_their_own_ops(monkeypatch):
    with pm.Model() as model:
        x = pm.Normal("x", pm.Data("centre", [1.0, 2.0]))
        pm.Potential("fit", pm.Deterministic("height", OwnedByOneThread()(x)))
    settings = {"compile_kwargs": {"mode": "NUMBA"}, "explore": False}
    jobs, load = [], remote.load
    monkeypatch.setattr(remote, "load", lambda job: jobs.append(load(job)) or jobs[-1])
    with ThreadPoolExecutor(4) as pool:
        shared = drive(model, 300, executor=pool, **settings)
    graphs = [job.sampler.density._compiled for job in jobs]
    assert len(graphs) > 1
    assert sum(bool(graph.function.vm.jit_fn.signatures) for graph in graphs) == 1
    threads = [graph.python_ops[0].op.threads - {threading.get_ident()} for graph in graphs]
    assert [len(own) for own in threads] == [1] * len(graphs)
    assert_same_run(shared, drive(model, 300, **settings))
