"""A signal arrives in whichever line is running, and no code on the way out may turn it into something else."""

import contextlib
import ctypes
import signal
import sys

import pytest
import torch

import torchswarm as ts
from torchswarm.compiler.cpu import kernels
from torchswarm.errors import StoppedError, dispensable, parsing
from torchswarm.running.stopping import stop_on_signals
from torchswarm.store import writing

FIT = "fit vicsek particles=40 space.size=4 run.warmup_steps=50 run.steps=200 fit.targets.polarization=0.7 fit.scan=0"
GUARDS = {
    "any library's": lambda: contextlib.suppress(Exception),
    "a parser's": lambda: parsing("tracks.csv", "a table"),
    "a picture's": lambda: dispensable("The picture"),
}
each_signal = pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM], ids=lambda number: number.name)


def terminate(*_, **__):
    signal.raise_signal(signal.SIGTERM)


@contextlib.contextmanager
def stopped(at_once=True):
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with pytest.raises(StoppedError, match="stopped by SIGTERM") as caught, stop_on_signals(at_once):
        yield
    assert isinstance(caught.value, RuntimeError) and caught.value.status == 143
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before


@pytest.mark.parametrize("at_once", [True, False])
@pytest.mark.parametrize("guard", GUARDS)
def test_a_stop_passes_through_code_that_catches_every_error(guard, at_once):
    went_on = []
    with stopped(at_once):
        with GUARDS[guard]():
            terminate()
            terminate()
        went_on.append(True)
    assert not went_on


def test_a_stop_is_not_taken_for_a_damaged_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(torch, "load", terminate)
    with stopped():
        writing.load(tmp_path / "checkpoint.pt", "Start afresh.")


def test_a_stop_is_not_taken_for_a_fault_in_a_law():
    class Unlucky(ts.models.Vicsek):
        pair = terminate

    with stopped():
        ts.simulate(Unlucky(), ts.Periodic(4), ts.start.random(ts.models.Vicsek(), ts.Periodic(4), 5), 1)


@pytest.mark.parametrize("instead", [SystemExit(0), ValueError("the library's own")], ids=repr)
def test_a_stop_that_a_library_has_replaced_is_still_a_stop(instead):
    with stopped():
        try:
            terminate()
        except BaseException:
            raise instead from None


def test_without_a_signal_an_error_stays_what_it_is():
    with pytest.raises(KeyError), stop_on_signals(at_once=True):
        raise KeyError


@each_signal
def test_a_signal_while_a_law_is_traced_stops_a_fit(cli, tmp_path, monkeypatch, number):
    iterate, write = ts.fit.SwarmFit.training_step, kernels.write_kernels

    def write_once_unlucky(*arguments, **options):
        monkeypatch.setattr(kernels, "write_kernels", write)
        signal.raise_signal(number)

    def first_step(self, *arguments):
        monkeypatch.setattr(ts.fit.SwarmFit, "training_step", iterate)
        monkeypatch.setattr(kernels, "write_kernels", write_once_unlucky)
        iterate(self, *arguments)

    monkeypatch.setattr(ts.fit.SwarmFit, "training_step", first_step)
    status, _, error = cli(*FIT.split(), "--out", tmp_path)
    assert (status, "--resume" in error, "tensor engine" in error) == (128 + number, True, False)


@each_signal
def test_a_signal_that_python_drops_in_a_callback_from_c_stops_a_fit(cli, tmp_path, monkeypatch, number):
    """LLVM calls Python in this way while Numba compiles."""
    setup, reported = ts.fit.SwarmFit.setup, []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)

    def setup_and_drop(self, stage):
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(number))()
        setup(self, stage)

    monkeypatch.setattr(ts.fit.SwarmFit, "setup", setup_and_drop)
    assert cli(*FIT.split(), "--out", tmp_path)[0] == 128 + number
    assert not (tmp_path / "fit.json").exists()
    assert reported == []


def test_a_script_with_our_trainer_does_not_report_success_after_sigterm(monkeypatch):
    model, space = ts.models.Steering(dt=0.1), ts.Circle(6)
    run = ts.simulate(model, space, ts.start.random(model, space, 8), 80)
    monkeypatch.setattr(ts.fit.TurnFit, "on_train_batch_end", terminate)
    with pytest.raises(SystemExit) as caught:
        ts.fit.quiet_trainer().fit(ts.fit.TurnFit(model, ["noise"]), ts.fit.TurnData(run.as_recorded()))
    assert caught.value.code == 143
