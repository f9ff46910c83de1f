"""The compiler hides neither a Ctrl-C nor a bug of its own, and checks what it assumes of BLAS."""

import contextlib
import signal

import pytest
import torch

from torch_boundcorr import kernels
from torch_boundcorr.engine.compiler import Recorder
from torch_boundcorr.engine.compiler.program import Program, Workspace
from torch_boundcorr.engine.compiler.rules import RULES


@pytest.fixture(autouse=True)
def default_handler():
    """A shell's background job ignores SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def graph_of(function):
    x = torch.ones(3)
    recorder = Recorder([x], "an input")
    with recorder.recording():
        result = function(x)
    return recorder.finish([result])


def test_a_ctrl_c_that_is_swallowed_while_recording_still_comes():
    def swallowing(x):
        with contextlib.suppress(BaseException):
            signal.raise_signal(signal.SIGINT)
            x = x + 1
        return x

    with pytest.raises(KeyboardInterrupt):
        graph_of(swallowing)


def test_a_ctrl_c_in_a_call_of_torch_comes_after_the_run(monkeypatch):
    workspace = Workspace(Program(graph_of(torch.median)))
    copy = torch.Tensor.copy_
    monkeypatch.setattr(torch.Tensor, "copy_", lambda *given: signal.raise_signal(signal.SIGINT) or copy(*given))
    workspace.inputs[0][:] = 3, 9, 5
    with pytest.raises(KeyboardInterrupt):
        workspace.run()
    assert workspace.outputs[0] == 5


def test_a_bug_in_a_rule_is_not_taken_for_a_missing_rule(monkeypatch):
    monkeypatch.setitem(RULES, "exp", lambda x: x + None)
    with pytest.raises(TypeError):
        Program(graph_of(torch.exp))


def test_a_blas_with_other_integers_turns_the_kernels_off(monkeypatch):
    assert kernels.scipy_blas_takes_int32()
    monkeypatch.setattr(kernels, "scipy_blas_takes_int32", lambda: False)
    with pytest.warns(UserWarning, match="64-bit integers"):
        assert not kernels._numba_compiles.__wrapped__()
