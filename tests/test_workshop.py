"""The order in which the compiling processes take their work."""

import threading

from tircal_stream.kernels import compiler, workshop
from tircal_stream.kernels.workshop import Order, Workshop


class Idle:
    """Stands in for a process."""

    def __init__(self):
        self.made = []

    def kill(self):
        pass

    communicate = kill


def made_by_each(monkeypatch, names, processes):
    """The processes start once all is ordered, and then keep step."""
    ordered, step, started = threading.Event(), threading.Barrier(processes, timeout=60), []

    def start():
        ordered.wait(60)
        started.append(process := Idle())
        return process

    def ask(process, order):
        process.made.append(order.name)
        step.wait()
        return b"code"

    shop = Workshop(lambda order, code: None)
    monkeypatch.setattr(workshop, "_start", start)
    monkeypatch.setattr(workshop, "_ask", ask)
    monkeypatch.setattr(compiler._state, "workshop", shop)
    monkeypatch.setattr(compiler._state, "ordered", {})
    compiler.compile_ahead([Order("", name, form) for form, name in enumerate(names)], processes)
    ordered.set()
    shop.dismiss()
    return sorted("".join(process.made) for process in started)


def test_a_kernel_of_many_forms_starts_first_and_stays_in_one_process(monkeypatch):
    assert made_by_each(monkeypatch, "abpppc", processes=2) == ["abc", "ppp"]


def test_a_process_with_nothing_else_to_do_joins_in(monkeypatch):
    assert made_by_each(monkeypatch, "appppp", processes=2) == ["app", "ppp"]
